package main

import (
	"context"
	"errors"
	"os"
	"slices"

	"flowprobe/internal/filereader"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/query/follow"
	"flowprobe/internal/query/report"
	"flowprobe/internal/query/source"
)

// followBacklog is how many of the latest flows `dump --follow` starts with.
const followBacklog = 10

// followColumns are those of CSV under --follow without --fields, since the keys of later records are unknown.
var followColumns = []string{
	"start", "end", "proto", "src", "sport", "dst", "dport", "packets", "octets", "rpackets", "roctets", "flags",
	"sampling", "exporter", "name",
}

// errNobodyReads ends `dump --follow` when its output has been closed. It is not a failure.
var errNobodyReads = errors.New("the output is closed")

// runFollowing is `dump --follow`.
func (o *dumpOptions) runFollowing(ctx context.Context, args []string) error {
	if o.dump.Sort != "" || o.to != "" {
		return usageError("--follow never reaches an end, so it takes neither --sort nor --to")
	}
	if o.dump.Format == "csv" && o.dump.Fields == nil {
		o.dump.Fields = followColumns
	}
	o.files.PreviewToPause = true
	paths, err := o.parse(args)
	if err != nil {
		return err
	}
	defer o.files.Close()
	if slices.ContainsFunc(paths, osfile.IsStream) || o.files.HasPipeCopies() {
		if len(paths) > 1 {
			return usageError("--follow takes either one pipe, or files and directories")
		}
		return o.print(paths) // a pipe is followed in any case
	}
	if err := o.checkFollowed(paths); err != nil {
		return err
	}
	dump, err := o.newDump()
	if err != nil {
		return err
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	follower := &follow.Follower{Files: &o.files, OnRecord: source.Until(ctx, dump.Write), OnPause: func() error {
		if osfile.HasNoReader(os.Stdout) {
			return errNobodyReads
		}
		return dump.Pause()
	}}
	if o.dump.Rows == 0 { // otherwise the user waits for the next flows
		follower.Backlog = followBacklog
	}
	defer follower.Close()
	if err = follower.Start(paths); err == nil {
		err = follower.Run(ctx)
	}
	if ctx.Err() != nil || errors.Is(err, report.ErrEnough) || errors.Is(err, errNobodyReads) {
		err = nil
	}
	if err == nil && follower.HasFailed() {
		err = errFailed
	}
	return o.outcome(err, dump.Flush())
}

// checkFollowed fails if standard output is one of the files, and checks --fields against the last files. If there
// are no files yet, any well-formed name passes, since files may define it.
func (o *dumpOptions) checkFollowed(paths []string) error {
	const sampleSize = 4
	var files []string
	for _, path := range paths {
		if listing, err := filereader.List([]string{path}); err == nil && osfile.Exists(path) {
			files = append(files, listing.Files...)
		}
	}
	if err := osfile.ProtectInputs(slices.Concat(files, o.ca, o.elements), "-"); err != nil || files == nil {
		return err
	}
	o.files.Files = slices.DeleteFunc(files[max(len(files)-sampleSize, 0):], osfile.IsStream)
	return o.checkFields("fields", o.dump.Fields, false)
}
