package file

import "go.yaml.in/yaml/v3"

// YAMLValue reads a node as it would be read in a record.
func YAMLValue(node *yaml.Node) (any, error) {
	read, err := yamlReader{anchored: map[*yaml.Node]yamlValue{}}.read(node, 0)
	return read.value, err
}
