package gitrepo

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"
)

// indexEntry is one path of git's index, whose format is described in gitformat-index(5).
type indexEntry struct {
	path string
	mode uint32
	id   string
	// stage is 0, but for the sides of a conflict.
	stage                                      uint16
	assumeUnchanged, skipWorktree, intentToAdd bool
	// seconds and size are those of a file that is known to match id. For any other they are zero, and so git
	// looks at its content.
	seconds, size uint32
}

const (
	indexSignature = "DIRC"
	// statBytes is the length of the ten numbers that open an entry. These are the places of three of them.
	statBytes, secondsAt, modeAt, sizeAt = 40, 8, 24, 36

	flagAssumeUnchanged = 0x8000
	flagExtended        = 0x4000
	stageShift          = 12
	nameLengthMask      = 0x0fff

	extendedSkipWorktree = 0x4000
	extendedIntentToAdd  = 0x2000

	// maxIndexPathBytes is above the longest path that Linux opens.
	maxIndexPathBytes = 8 << 10
)

// encodeIndex returns an index with no extensions. The entries must be in git's order.
func encodeIndex(entries []indexEntry, format objectFormat) ([]byte, error) {
	version := uint32(2)
	if slices.ContainsFunc(entries, func(e indexEntry) bool { return e.extendedFlags() != 0 }) {
		version = 3
	}
	data := []byte(indexSignature)
	data = binary.BigEndian.AppendUint32(data, version)
	data = binary.BigEndian.AppendUint32(data, uint32(len(entries)))
	for _, e := range entries {
		start := len(data)
		var stat [statBytes]byte
		binary.BigEndian.PutUint32(stat[secondsAt:], e.seconds)
		binary.BigEndian.PutUint32(stat[modeAt:], e.mode)
		binary.BigEndian.PutUint32(stat[sizeAt:], e.size)
		id, err := hex.DecodeString(e.id)
		if err != nil {
			return nil, err
		}
		data = append(data, stat[:]...)
		data = append(data, id...)
		data = binary.BigEndian.AppendUint16(data, e.flags())
		if e.extendedFlags() != 0 {
			data = binary.BigEndian.AppendUint16(data, e.extendedFlags())
		}
		data = append(data, e.path...)
		data = append(data, make([]byte, 8-(len(data)-start)%8)...)
	}
	sum := format.newHash()
	sum.Write(data)
	return sum.Sum(data), nil
}

func (e indexEntry) flags() uint16 {
	flags := e.stage<<stageShift | uint16(min(len(e.path), nameLengthMask))
	if e.assumeUnchanged {
		flags |= flagAssumeUnchanged
	}
	if e.extendedFlags() != 0 {
		flags |= flagExtended
	}
	return flags
}

func (e indexEntry) extendedFlags() (flags uint16) {
	if e.skipWorktree {
		flags |= extendedSkipWorktree
	}
	if e.intentToAdd {
		flags |= extendedIntentToAdd
	}
	return flags
}

var errBadIndex = errors.New("the index is damaged, or has a format that belay does not know")

// decodeIndex reads the entries of an untrusted index of version 2, 3 or 4.
func decodeIndex(data []byte, format objectFormat) ([]indexEntry, error) {
	if len(data) < 12 || string(data[:4]) != indexSignature {
		return nil, errBadIndex
	}
	version := binary.BigEndian.Uint32(data[4:])
	count := binary.BigEndian.Uint32(data[8:])
	if version < 2 || version > 4 {
		return nil, errBadIndex
	}
	data = data[12:]
	var entries []indexEntry
	previous := ""
	pathBytes := 0
	for range count {
		e, length := decodeEntry(data, version, previous, format)
		pathBytes += len(e.path)
		if length == 0 || length > len(data) || len(e.path) > maxIndexPathBytes || pathBytes > maxOutputBytes {
			return nil, errBadIndex
		}
		entries = append(entries, e)
		previous = e.path
		data = data[length:]
	}
	return entries, nil
}

// decodeEntry returns the entry at the start of data, and its length, which is zero if it is damaged.
func decodeEntry(data []byte, version uint32, previous string, format objectFormat) (e indexEntry, length int) {
	at := statBytes + format.size()
	if len(data) < at+4 {
		return e, 0
	}
	flags := binary.BigEndian.Uint16(data[at:])
	e = indexEntry{
		mode:            binary.BigEndian.Uint32(data[modeAt:]),
		id:              hex.EncodeToString(data[statBytes:at]),
		stage:           flags >> stageShift & 3,
		assumeUnchanged: flags&flagAssumeUnchanged != 0,
		seconds:         binary.BigEndian.Uint32(data[secondsAt:]),
		size:            binary.BigEndian.Uint32(data[sizeAt:]),
	}
	at += 2
	if flags&flagExtended != 0 {
		extended := binary.BigEndian.Uint16(data[at:])
		e.skipWorktree = extended&extendedSkipWorktree != 0
		e.intentToAdd = extended&extendedIntentToAdd != 0
		at += 2
	}
	if version == 4 {
		// A path is the one before it, less some bytes at the end, and then some more.
		dropped, n := decodeOffset(data[at:])
		if n == 0 || dropped > len(previous) {
			return e, 0
		}
		e.path = previous[:len(previous)-dropped]
		at += n
	}
	end := bytes.IndexByte(data[at:], 0)
	if end < 0 {
		return e, 0
	}
	e.path += string(data[at : at+end])
	if version == 4 {
		return e, at + end + 1
	}
	return e, (at + end + 8) &^ 7
}

// decodeOffset reads a small number in git's variable-length form, and returns its length, or zero.
func decodeOffset(data []byte) (value, length int) {
	for i, b := range data[:min(len(data), 3)] {
		value = value<<7 | int(b&0x7f)
		if b&0x80 == 0 {
			return value, i + 1
		}
		value++
	}
	return 0, 0
}
