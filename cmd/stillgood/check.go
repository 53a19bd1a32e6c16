package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/bundle"
	"github.com/open-policy-agent/opa/v1/loader"
	"github.com/spf13/cobra"

	"github.com/stillgood-authz/stillgood/internal/config"
	"github.com/stillgood-authz/stillgood/internal/lint"
)

// addViewCheck makes check go on, given a config, from OPA's own checks to the arguments of the built-ins.
func addViewCheck(command *cobra.Command) {
	path, run := addConfigFlag(command), command.RunE
	command.Long += "\n\nWith --stillgood-config, it also checks the views, names and options that are passed to\n" +
		"the stillgood.* built-ins against that config. No authority is asked."
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := run(command, args); err != nil || path() == "" {
			return err
		}
		err := checkViews(command, path(), args)
		if err != nil {
			printCheckErrors(command, err)
		}
		return err
	}
}

func checkViews(command *cobra.Command, configPath string, paths []string) error {
	file, err := config.Load(configPath)
	if err != nil {
		return err
	}
	modules, documents, err := loadAsCheckDoes(command, paths)
	if err != nil {
		return err
	}
	data, err := ast.InterfaceToValue(documents)
	if err != nil {
		return err
	}
	if mistakes := lint.Check(file.Names(), modules, data); len(mistakes) > 0 {
		return mistakes
	}
	return nil
}

// loadAsCheckDoes reads the same files as OPA's check: with --bundle the data too, otherwise only the policies.
func loadAsCheckDoes(command *cobra.Command, paths []string) (map[string]*ast.Module, map[string]any, error) {
	isSet := func(flag string) bool { return command.Flag(flag).Value.String() == "true" }
	patterns, err := command.Flags().GetStringSlice("ignore")
	if err != nil {
		return nil, nil, err
	}
	ignored := func(path string, info fs.FileInfo, depth int) bool {
		return slices.ContainsFunc(patterns, func(pattern string) bool { return loader.GlobExcludeName(pattern, 1)(path, info, depth) })
	}
	files := loader.NewFileLoader().WithSkipBundleVerification(true).WithFilter(ignored)
	if isSet("v0-compatible") || isSet("rego-v1") {
		files = files.WithRegoVersion(ast.RegoV0)
	}
	if !isSet("bundle") {
		loaded, err := files.Filtered(paths, func(path string, info fs.FileInfo, depth int) bool {
			return (!info.IsDir() && filepath.Ext(path) != bundle.RegoExt) || ignored(path, info, depth)
		})
		if err != nil {
			return nil, nil, err
		}
		return loaded.ParsedModules(), map[string]any{}, nil
	}
	bundles, modules := make([]*bundle.Bundle, len(paths)), map[string]*ast.Module{}
	for i, path := range paths {
		if bundles[i], err = files.AsBundle(path); err != nil {
			return nil, nil, err
		}
		maps.Copy(modules, bundles[i].ParsedModules(path))
	}
	merged, err := bundle.Merge(bundles)
	if err != nil {
		return nil, nil, err
	}
	return modules, merged.Data, nil
}

// printCheckErrors prints in the shape that OPA's check gives to its own errors, so that editors and CI read both.
func printCheckErrors(command *cobra.Command, err error) {
	if command.Flag("format").Value.String() != "json" {
		fmt.Fprintln(command.ErrOrStderr(), err)
		return
	}
	mistakes, ok := errors.AsType[ast.Errors](err)
	if !ok {
		mistakes = ast.Errors{{Code: "stillgood_config_error", Message: err.Error()}}
	}
	encoder := json.NewEncoder(command.ErrOrStderr())
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(map[string]any{"errors": mistakes})
}
