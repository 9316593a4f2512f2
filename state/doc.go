// Package state is where belay keeps what must survive: a content-addressed
// store of blobs, and an append-only journal for each run.
//
// One rule orders every write: nothing refers to a blob until that blob is
// durable. A step therefore commits its blobs, then its snapshot manifest, then
// its journal record, and the record is the commit. docs/formats.md describes
// the files.
package state
