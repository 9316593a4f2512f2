//go:build !linux

package main

func main() { panic("probe runs only in Linux sandboxes") }
