// Tally runs `go test` with its arguments. It shows each package's result and
// the output of tests that fail, and ends with what was skipped and why.
package main

import (
	"fmt"
	"log"
	"os"
	"os/exec"
)

func main() {
	log.SetFlags(0)
	test := exec.Command("go", append([]string{"test", "-json"}, os.Args[1:]...)...)
	test.Stderr = os.Stderr
	events, err := test.StdoutPipe()
	if err == nil {
		err = test.Start()
	}
	if err != nil {
		log.Fatal("tally: ", err)
	}
	var t tally
	readErr := t.read(events, os.Stdout)
	testErr := test.Wait()
	fmt.Print(t.String())
	if readErr != nil {
		log.Fatal("tally: ", readErr)
	}
	if testErr != nil {
		os.Exit(1)
	}
}
