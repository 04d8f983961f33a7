package main

import (
	"log/slog"
	"os"
)

func init() { slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, nil))) }
