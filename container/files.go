package container

import "io/fs"

// InputFile is a file for Backend.CopyTo.
type InputFile struct {
	Path    string
	Content []byte
	// Mode holds the permission bits. Zero means 0644.
	Mode fs.FileMode
}

// CapturedFile is a file from Backend.CaptureFiles.
type CapturedFile struct {
	// Path is the path as it was asked for.
	Path    string
	Content []byte
}

// MaxCaptureBytes is how much one call of Backend.CaptureFiles may read.
// Archiver has no limit.
const MaxCaptureBytes = 256 << 20
