package main

import (
	"github.com/open-policy-agent/opa/v1/logging"
	"github.com/spf13/cobra"
	"github.com/spf13/viper"

	"github.com/stillgood-authz/stillgood/internal/config"
	"github.com/stillgood-authz/stillgood/internal/engine"
)

// addConfigFlag adds --stillgood-config, and returns a function that gives its value or else STILLGOOD_CONFIG.
func addConfigFlag(command *cobra.Command) (path func() string) {
	const flag = "stillgood-config"
	command.Flags().String(flag, "", "set the OPA config file with the plugins.stillgood section (default $STILLGOOD_CONFIG)")
	v := viper.New()
	v.MustBindEnv(flag, "STILLGOOD_CONFIG")
	cobra.CheckErr(v.BindPFlag(flag, command.Flags().Lookup(flag)))
	return func() string { return v.GetString(flag) }
}

// addStandaloneEngine gives the built-ins their authorities in a command that starts no plugins.
func addStandaloneEngine(command *cobra.Command) {
	path, run := addConfigFlag(command), command.RunE
	command.RunE = func(command *cobra.Command, args []string) error {
		if path() != "" {
			stop, err := startStandalone(path())
			if err != nil {
				command.SilenceUsage = true
				return err
			}
			defer stop()
		}
		return run(command, args)
	}
}

func startStandalone(path string) (stop func(), err error) {
	file, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	services, release, err := file.Services()
	if err != nil {
		return nil, err
	}
	file.Store = config.Store{} // it is the running server's
	logger := logging.New()
	logger.SetLevel(logging.Warn)
	e := engine.New(engine.Host{Services: services, Logger: logger})
	if err := e.Apply(file.Config); err != nil {
		release()
		return nil, err
	}
	e.BindAll()
	return func() {
		e.Stop()
		release()
	}, nil
}
