package main

import (
	"fmt"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by the linker in a release.
var version string

// addOwnVersion puts our version above OPA's report, whose lines stay as scripts know them.
func addOwnVersion(command *cobra.Command) {
	run := command.RunE
	command.Short = "Print the versions of Stillgood and OPA"
	command.RunE = func(command *cobra.Command, args []string) error {
		fmt.Printf("Stillgood: %s\nBuilt on Open Policy Agent:\n", ownVersion())
		return run(command, args)
	}
}

func ownVersion() string {
	if version != "" {
		return version
	}
	if build, ok := debug.ReadBuildInfo(); ok && build.Main.Version != "" {
		return build.Main.Version
	}
	return "(devel)"
}
