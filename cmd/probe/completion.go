package main

// This file completes the names of fields for the shells. Commands and flags are cobra's work.

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"flowprobe/internal/flowipfix"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/text"
	"flowprobe/internal/query/field"
)

// showFunctions are the functions of --show, as completion offers them.
var showFunctions = []cobra.Completion{
	cobra.CompletionWithDesc("sum:", "the sum of a field"),
	cobra.CompletionWithDesc("mean:", "the mean of a field"),
	cobra.CompletionWithDesc("max:", "the greatest value of a field"),
	cobra.CompletionWithDesc("min:", "the least value of a field"),
	cobra.CompletionWithDesc("distinct:", "the number of different values of a field"),
}

// registerCompletions adds the command that prints the shells' scripts, and has the names of fields completed wherever
// a command takes them.
func registerCompletions(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	bash, _, _ := root.Find([]string{"completion", "bash"}) // the line above has added it
	bash.RunE = printBashScript
	for _, cmd := range root.Commands() {
		registerFieldCompletions(cmd)
	}
}

// bashListFunction takes the finished items off a list while cobra's script matches the last one. That script puts a
// backslash before each comma of a candidate, and then finds that the candidate does not begin with what was typed.
const bashListFunction = `
__probe_handle_list() {
    local earlier=${cur%"${cur##*,}"}
    local cur=${cur##*,}
    completions=("${completions[@]#"$earlier"}")
    __probe_handle_completion_types
    COMPREPLY=("${COMPREPLY[@]/#/"$earlier"}")
}
`

// printBashScript prints cobra's script for bash, with bashListFunction in it.
func printBashScript(cmd *cobra.Command, _ []string) error {
	plain, _ := cmd.Flags().GetBool("no-descriptions") // cobra declares the flag
	var script strings.Builder
	if err := cmd.Root().GenBashCompletionV2(&script, !plain); err != nil {
		return err
	}
	withCall := strings.Replace(script.String(), " __probe_handle_completion_types\n", " __probe_handle_list\n", 1)
	_, err := os.Stdout.WriteString(withCall + bashListFunction)
	return err
}

func registerFieldCompletions(cmd *cobra.Command) {
	if cmd.Flag("elements") == nil { // the command reads no records
		return
	}
	cmd.ValidArgsFunction = completeArgument
	byFlag := map[string]cobra.CompletionFunc{
		"by": completeList(fieldsLike), "fields": completeList(fieldsLike), "show": completeList(measuresLike),
		"filter": completeField,
	}
	if cmd.Name() == "dump" { // top sorts by its counts, and not by a field
		byFlag["sort"] = completeField
	}
	for name, complete := range byFlag {
		if cmd.Flag(name) != nil {
			_ = cmd.RegisterFlagCompletionFunc(name, complete) // it fails only for a missing flag, or a second time
		}
	}
}

func completeField(cmd *cobra.Command, _ []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	return fieldsLike(cmd, typed), cobra.ShellCompDirectiveNoFileComp
}

// completeList returns a function that completes the last item of a comma-separated list, with the candidates that
// the list does not have yet. The shell adds no space, since a comma may follow.
func completeList(candidates func(cmd *cobra.Command, typed string) []cobra.Completion) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) (lists []cobra.Completion, _ cobra.ShellCompDirective) {
		earlier := typed[:strings.LastIndexByte(typed, ',')+1]
		listed := strings.Split(earlier, ",")
		for _, candidate := range candidates(cmd, typed[len(earlier):]) {
			if item, _, _ := strings.Cut(candidate, "\t"); !slices.Contains(listed, item) {
				lists = append(lists, earlier+candidate)
			}
		}
		return lists, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
}

// completeArgument completes a path or a word of the filter. The first argument is a path. Until the filter has begun,
// so is any word that the name of a file begins with.
func completeArgument(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	inFilter := len(args) > 1 && slices.ContainsFunc(args[1:], func(arg string) bool {
		return !osfile.Exists(arg) && !strings.ContainsAny(arg, "~*?$") // the shell has not expanded the paths
	})
	files, _ := filepath.Glob(typed + "*") // a malformed pattern matches nothing
	if len(args) == 0 || !inFilter && len(files) > 0 {
		return nil, cobra.ShellCompDirectiveDefault
	}
	return fieldsLike(cmd, typed), cobra.ShellCompDirectiveDefault // without a candidate, the shell offers files
}

// measuresLike returns the items of --show, FUNCTION:FIELD, that begin with typed.
func measuresLike(cmd *cobra.Command, typed string) (measures []cobra.Completion) {
	function, name, hasFunction := strings.Cut(typed, ":")
	if !hasFunction {
		isOther := func(candidate string) bool { return !strings.HasPrefix(candidate, typed) }
		return slices.DeleteFunc(slices.Clone(showFunctions), isOther)
	}
	for _, candidate := range fieldsLike(cmd, name) {
		measures = append(measures, function+":"+candidate)
	}
	return measures
}

// fieldsLike returns the fields whose names begin with typed. Elements are offered from the first letter on, since
// there are a thousand of them.
func fieldsLike(cmd *cobra.Command, typed string) (fields []cobra.Completion) {
	for _, short := range field.Shorts {
		if strings.HasPrefix(short.Name, typed) {
			fields = append(fields, cobra.CompletionWithDesc(short.Name, short.Help))
		}
	}
	if typed == "" {
		return fields
	}
	for _, name := range knownElements(cmd).Names() {
		if strings.HasPrefix(name, typed) {
			fields = append(fields, name)
		}
	}
	return fields
}

// knownElements returns IANA's elements, those of the command's --elements, and the probe's own. It passes over
// errors, which completion has no place to show and the command will report.
func knownElements(cmd *cobra.Command) *ipfix.Model {
	var model ipfix.Model
	paths, _ := cmd.Flags().GetStringArray("elements")
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() { // opening a pipe would hang the shell
			_ = osfile.With(osfile.System{}, path, func(f osfile.File) error { return text.ReadElements(f, &model) })
		}
	}
	for _, e := range flowipfix.EnterpriseElements() {
		_ = model.Add(e)
	}
	return &model
}
