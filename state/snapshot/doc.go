// Package snapshot reads and writes the snapshot format that all backends share.
//
// A snapshot is a [Manifest] in the blob store. It names a base image, the
// sandbox's settings, and a chain of layers, each a tar archive of what changed
// since the layer before. A layer is stored in parts: gzip members, cut at
// boundaries that depend on the content, one blob each. So all cores can work on
// one layer, and a small edit to a large file stores little.
//
// docs/formats.md gives the format in full.
package snapshot
