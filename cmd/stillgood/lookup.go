package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/stillgood-authz/stillgood/internal/config"
	"github.com/stillgood-authz/stillgood/internal/decide"
	"github.com/stillgood-authz/stillgood/internal/lookup"
)

func newLookup() *cobra.Command {
	var path string
	command := &cobra.Command{
		Use:   "lookup -c <config> <authority> <id>",
		Short: "Show what an authority says about a subject",
		Long: `Ask one authority about one subject. Print its answer, what each attribute maps to and,
where a JSONPath matches nothing, the paths that the record does hold.

The id - is read from standard input, which keeps a token out of the process list.
The exit code is 0 for any answer, "no such subject" included, and 1 for none.`,
		Example: `  stillgood lookup -c config.yaml hr alice
  stillgood lookup -c config.yaml oauth - <token.txt`,
		Args: cobra.ExactArgs(2),
		RunE: func(command *cobra.Command, args []string) error {
			command.SilenceUsage = true
			if path = cmp.Or(path, os.Getenv("STILLGOOD_CONFIG")); path == "" {
				return errors.New("give the config file with -c, or in STILLGOOD_CONFIG")
			}
			file, err := config.Load(path)
			if err != nil {
				return err
			}
			id, err := readID(args[1], command.InOrStdin())
			if err != nil {
				return err
			}
			return lookup.Run(command.Context(), command.OutOrStdout(), file, args[0], id)
		},
	}
	command.Flags().StringVarP(&path, "config-file", "c", "", "set the OPA config file (default $STILLGOOD_CONFIG)")
	return command
}

func readID(argument string, stdin io.Reader) (string, error) {
	if argument != "-" {
		return argument, nil
	}
	content, err := io.ReadAll(io.LimitReader(stdin, 2*decide.LongestID))
	if err != nil {
		return "", fmt.Errorf("reading the id: %w", err)
	}
	return strings.TrimRight(string(content), "\r\n"), nil
}
