// Package console keeps a few refreshing lines at the bottom of a terminal,
// below whatever else is written to it.
package console

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"
)

// Console is a Writer that any goroutine may use. Where its file is no
// terminal, it only passes writes on.
type Console struct {
	file  *os.File
	mu    sync.Mutex
	lines []string // that are shown
}

// New returns the console for a file.
func New(file *os.File) *Console { return &Console{file: file} }

// Width returns 0 unless f is a terminal that can move its cursor.
func Width(f *os.File) int {
	width, _, err := term.GetSize(int(f.Fd()))
	if err != nil || os.Getenv("TERM") == "dumb" {
		return 0
	}
	return width
}

// The colours that Paint knows.
const (
	Red   = 31
	Green = 32
)

// Paint colours text for f, if that is a terminal and NO_COLOR is not set.
func Paint(f *os.File, colour int, text string) string {
	if os.Getenv("NO_COLOR") != "" || Width(f) == 0 {
		return text
	}
	return fmt.Sprintf("\x1b[%dm%s\x1b[0m", colour, text)
}

func (c *Console) Write(b []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(b), c.redraw(string(b), c.lines)
}

// redraw erases the lines, writes text and draws them anew. Wrapping is off
// while they are drawn, so that each takes one row at any width.
func (c *Console) redraw(text string, lines []string) error {
	if len(c.lines) > 0 {
		text = fmt.Sprintf("\x1b[%dA\r\x1b[J", len(c.lines)) + text
	}
	c.lines = lines
	if len(lines) > 0 {
		text += "\x1b[?7l" + strings.Join(lines, "\n") + "\x1b[?7h\n"
	}
	_, err := c.file.WriteString(text)
	return err
}

// Show draws the lines at each interval, from the end of the first, until the
// result is called.
func (c *Console) Show(every time.Duration, lines func(width int) []string) (stop func()) {
	if Width(c.file) == 0 {
		return func() {}
	}
	done := make(chan struct{})
	var drawing sync.WaitGroup
	draw := func(lines []string) {
		c.mu.Lock()
		defer c.mu.Unlock()
		_ = c.redraw("", lines) // a terminal that has gone needs no status
	}
	drawing.Go(func() {
		defer draw(nil)
		for ticks := time.Tick(every); ; {
			select {
			case <-ticks:
				draw(lines(Width(c.file)))
			case <-done:
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		close(done)
		drawing.Wait()
	})
}
