package gitrepo

import (
	"crypto/sha1" //nolint:gosec // git's name for content, not a safeguard
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"strings"
)

// objectFormat is the hash by which a repository names its objects.
type objectFormat string

const (
	formatSHA1   objectFormat = "sha1"
	formatSHA256 objectFormat = "sha256"
)

func (f objectFormat) newHash() hash.Hash {
	if f == formatSHA256 {
		return sha256.New()
	}
	return sha1.New() //nolint:gosec // as above
}

// size is the length of an object's ID in bytes.
func (f objectFormat) size() int {
	if f == formatSHA256 {
		return sha256.Size
	}
	return sha1.Size
}

// valid reports whether text is an object's ID, in full.
func (f objectFormat) valid(text string) bool {
	return len(text) == 2*f.size() && strings.Trim(text, "0123456789abcdef") == ""
}

// blobID returns the ID that git gives to some content.
func (f objectFormat) blobID(content *io.SectionReader) (string, error) {
	sum := f.newHash()
	fmt.Fprintf(sum, "blob %d\x00", content.Size())
	_, err := io.Copy(sum, content)
	return hex.EncodeToString(sum.Sum(nil)), err
}

// The modes that git records.
const (
	modeFile       uint32 = 0o100644
	modeExecutable uint32 = 0o100755
	modeSymlink    uint32 = 0o120000
	modeDir        uint32 = 0o040000
	modeGitlink    uint32 = 0o160000
)

// fileMode returns git's mode for a regular file with these permissions.
func fileMode(perm uint32) uint32 {
	if perm&0o100 != 0 {
		return modeExecutable
	}
	return modeFile
}
