// Package console draws on a terminal. It keeps a few refreshing status lines at the bottom, below
// whatever else is written, and provides colours, charts, progress bars and word wrap.
package console

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"
)

// Console is a Writer that puts its text above the status lines. Any goroutine may use it. If its
// file is not a terminal, it only passes writes on. It never closes the file.
type Console struct {
	file  *os.File
	mu    sync.Mutex
	lines []string // the status lines that are on the screen
}

// New returns the console for a file.
func New(file *os.File) *Console { return &Console{file: file} }

// Width returns the number of columns of f, or 0 unless f is a terminal that can move its cursor.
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

// redraw erases the status lines, writes text, and draws the given status lines below it. Wrapping
// is off while they are drawn, so that each takes one row at any width. The caller holds c.mu.
func (c *Console) redraw(text string, lines []string) error {
	if len(c.lines) > 0 {
		text = fmt.Sprintf("\x1b[%dA\r\x1b[J", len(c.lines)) + text // go up, and erase to the end of the screen
	}
	c.lines = lines
	if len(lines) > 0 {
		const wrapOff, wrapOn = "\x1b[?7l", "\x1b[?7h"
		text += wrapOff + strings.Join(lines, "\n") + wrapOn + "\n"
	}
	_, err := c.file.WriteString(text)
	return err
}

// Show starts a goroutine that calls lines at each interval, and draws the result as the status
// lines. Nothing is drawn before the first interval has passed, or if the file is not a terminal.
// stop erases the lines and waits for the goroutine; it may be called more than once.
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
