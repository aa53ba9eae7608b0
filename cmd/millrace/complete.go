package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// offer has the shell complete a flag's value.
func offer(cmd *cobra.Command, flag string, values ...string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)) // the flag exists
}

// offerNoFiles keeps the shell from offering file names for the arguments and
// flags that have not asked for them, in cmd and all below it.
func offerNoFiles(cmd *cobra.Command) {
	if cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	for _, flags := range []*pflag.FlagSet{cmd.Flags(), cmd.PersistentFlags()} {
		flags.VisitAll(func(flag *pflag.Flag) {
			if _, isFile := flag.Annotations[cobra.BashCompFilenameExt]; !isFile {
				_ = cmd.RegisterFlagCompletionFunc(flag.Name, cobra.NoFileCompletions) // refused if it has an offer
			}
		})
	}
	for _, below := range cmd.Commands() {
		offerNoFiles(below)
	}
}
