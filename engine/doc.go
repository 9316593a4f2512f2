// Package engine runs workflows against a container.Backend, and commits each
// step's result, with the sandbox's files, to a run's journal.
//
// Starting and resuming are one thing: walk the workflow from its top, take
// each step's result from the journal if it is there, and else run the step in
// a sandbox restored from the last committed files. So a committed step never
// runs again, and an interrupted one leaves no trace in the sandbox.
package engine
