package ship

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"flowprobe/internal/cli/escape"
	"flowprobe/internal/host/capability"
	"flowprobe/internal/host/osfile"
	"flowprobe/internal/host/retry"
)

const (
	// timeLimit is how long the program may take for one file.
	timeLimit = time.Hour
	// killDelay is the time between SIGTERM and SIGKILL. It is also how long the output may stay open after the
	// program has ended.
	killDelay = 2 * time.Second
	// maxOutput is how many bytes from the end of a failed program's output are shown.
	maxOutput = 1000
)

// Program is an executable file that ships one sealed file each time that it is run.
type Program struct {
	path      string
	timeLimit time.Duration
}

// FindProgram returns the program with this path, or with this name in $PATH. It fails unless the current user can run
// the program without capabilities.
func FindProgram(name string) (*Program, error) {
	p := &Program{timeLimit: timeLimit}
	err := capability.Without(func() (err error) {
		if p.path, err = lookUp(name); err != nil {
			return err
		}
		return checkFormat(p.path)
	})
	if err == nil {
		return p, nil
	}
	remedy := ""
	switch isThere := osfile.Exists(name); {
	case !isThere && strings.ContainsAny(name, " \t|&;<>$"):
		remedy = " (it takes no arguments, and is run without a shell: put the command line in a script)"
	case isThere && !strings.Contains(name, "/"):
		remedy = " (for the file in this directory, give ./" + name + ")"
	case errors.Is(err, fs.ErrPermission):
		remedy = " (its mode must let the probe's user execute it, without root's capabilities)"
	}
	return nil, fmt.Errorf("cannot run %q: %w%s", name, err, remedy)
}

// lookUp is exec.LookPath with errors that leave out the name.
func lookUp(name string) (path string, err error) {
	path, err = exec.LookPath(name)
	if failure, ok := errors.AsType[*exec.Error](err); ok {
		err = osfile.Cause(failure.Err)
	}
	return path, err
}

// checkFormat fails if the kernel would refuse the executable file at path: it is neither a binary nor a script whose
// interpreter is there.
func checkFormat(path string) error {
	var start []byte
	err := osfile.With(osfile.System{}, path, func(f osfile.File) (err error) {
		start, err = io.ReadAll(io.LimitReader(f, 256)) // the kernel reads no more
		return err
	})
	if errors.Is(err, fs.ErrPermission) || bytes.HasPrefix(start, []byte("\x7fELF")) {
		return nil // a binary need not be readable
	} else if err != nil {
		return err
	}
	interpreter := interpreterPattern.FindSubmatch(start)
	if interpreter == nil {
		return errors.New("it is no binary, and does not start with a line such as #!/bin/sh")
	}
	if _, err := lookUp(string(interpreter[1])); err != nil {
		return fmt.Errorf("its interpreter %q: %w", interpreter[1], err)
	}
	return nil
}

// interpreterPattern matches the start of a script. As for the kernel, a carriage return is part of the path.
var interpreterPattern = regexp.MustCompile(`^#![ \t]*([^ \t\n]+)`)

// run runs the program with paths as its arguments. It ends the program at its time limit, or when ctx ends. The error
// has the end of the program's output, and is safe to log.
func (p *Program) run(ctx context.Context, paths []string) error {
	ctx, cancel := context.WithTimeout(ctx, p.timeLimit)
	defer cancel()
	var err error
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err = capability.DropFromThread(); err == nil {
			err = p.execute(ctx, paths)
		}
	}()
	select {
	case <-ended:
	case <-ctx.Done():
		// Not even SIGKILL ends a process that waits for a dead disk.
		if retry.Sleep(context.Background(), 3*killDelay, ended) {
			return fmt.Errorf("%s: it does not end, even after SIGKILL", p.path)
		}
	}
	if err != nil {
		return fmt.Errorf("%s: %w", p.path, err)
	}
	return nil
}

// execute starts the program from the calling thread, and waits for it. It leaves nothing of the program's process
// group running.
func (p *Program) execute(ctx context.Context, paths []string) error {
	var output outputTail
	cmd := exec.CommandContext(ctx, p.path, paths...)
	cmd.Env = slices.DeleteFunc(os.Environ(), serviceVariable.MatchString)
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Setsid:    true,            // a process group of its own, and no terminal at which it could wait for a password
		Pdeathsig: syscall.SIGKILL, // if the probe is killed, the next start must not find the program still at work
	}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = killDelay
	closeDescriptorsOnExec()
	if err := cmd.Start(); err != nil {
		return osfile.Cause(err)
	}
	err := cmd.Wait()
	_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // usually the group is empty
	// Wait fails for a program that was told to end, whatever its status. ErrWaitDelay says only that a child of a
	// successful program has kept the output open.
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("it was ended at its time limit of %v", p.timeLimit)
	}
	if text := output.String(); text != "" {
		return fmt.Errorf("%w: %s", err, text)
	}
	return err
}

// serviceVariable matches the environment variables by which systemd talks to the probe itself.
var serviceVariable = regexp.MustCompile(
	`^(NOTIFY_SOCKET|WATCHDOG_(USEC|PID)|LISTEN_(FDS|PID|FDNAMES)|JOURNAL_STREAM)=`)

// closeDescriptorsOnExec keeps the descriptors that the probe has inherited from reaching the program. Those that it
// opens itself are marked already.
func closeDescriptorsOnExec() {
	open, _ := osfile.System{}.List("/proc/self/fd") // without /proc they cannot be found
	for _, name := range open {
		if fd, err := strconv.Atoi(name); err == nil && fd > syscall.Stderr {
			syscall.CloseOnExec(fd)
		}
	}
}

// outputTail is a Writer that keeps the last maxOutput bytes.
type outputTail struct {
	tail  []byte
	isCut bool
}

func (o *outputTail) Write(b []byte) (int, error) {
	o.tail = append(o.tail, b...)
	if excess := len(o.tail) - maxOutput; excess > 0 {
		o.tail = slices.Delete(o.tail, 0, excess)
		o.isCut = true
	}
	return len(b), nil
}

// digestPattern matches a long hexadecimal number, and captures its start.
var digestPattern = regexp.MustCompile(`([0-9a-fA-F]{16})[0-9a-fA-F]{16,}`)

// String returns the output as one printable line. It shortens digests, because `probe verify --links` takes
// POSITION:SHA256 for a chain link wherever it is in a log, and the far end can decide what the program prints.
func (o *outputTail) String() string {
	lines := strings.FieldsFunc(string(o.tail), func(r rune) bool { return r == '\n' || r == '\r' })
	text := digestPattern.ReplaceAllString(escape.Printable(strings.Join(lines, " | ")), "$1...")
	if o.isCut {
		return "..." + text
	}
	return text
}
