// Package container defines what a sandbox backend is: something that starts
// sandboxes, runs commands in them, moves files in and out, and saves and
// restores their files as snapshots.
//
// The implementations are under backends/. Package backendtest holds the
// contract suite that each of them passes.
package container
