package state

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/internal/dirlock"
	"github.com/belay-run/belay/internal/durable"
	"github.com/belay-run/belay/internal/fault"
)

const journalFile = "journal"

func (s *dirStore) RunDir(id string) string { return filepath.Join(s.runsDir(), id) }

func (s *dirStore) CreateRun(ctx context.Context, id, recordType string, data json.RawMessage) (Journal, Record, error) {
	if err := CheckRunID(id); err != nil {
		return nil, Record{}, err
	}
	dir, err := s.scratch()
	if err != nil {
		return nil, Record{}, err
	}
	defer os.RemoveAll(dir)
	f, err := os.OpenFile(filepath.Join(dir, journalFile), os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return nil, Record{}, err
	}
	journal := &fileJournal{file: f}
	first, err := journal.Append(ctx, recordType, data)
	if err == nil {
		err = errors.Join(unix.Flock(int(f.Fd()), unix.LOCK_EX), durable.SyncDir(dir))
	}
	if err == nil {
		err = s.moveRun(dir, s.RunDir(id))
	}
	if errors.Is(err, fs.ErrExist) {
		err = fault.Newf(ErrRunExists, "there is already a run %s", id)
	}
	if err != nil {
		_ = f.Close()
		return nil, Record{}, err
	}
	return journal, first, nil
}

func (s *dirStore) scratch() (string, error) {
	tmp, err := s.blobs.lease.dir()
	if err != nil {
		return "", err
	}
	return os.MkdirTemp(tmp, "run-")
}

// moveRun durably adds or removes a run, at a time when Collect is not counting them.
func (s *dirStore) moveRun(from, to string) error {
	noCollect, err := dirlock.Share(s.blobs.dir)
	if err != nil {
		return err
	}
	defer noCollect.Close()
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return durable.SyncDir(s.runsDir())
}

func (s *dirStore) HoldRun(ctx context.Context, id string) (Journal, []Record, error) {
	f, err := s.lockRun(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	s.blobs.lease.removeLeftovers()
	journal, records, err := openJournal(f)
	if err == nil {
		err = durable.SyncDir(s.runsDir()) // its maker may have died before that
	}
	if err != nil {
		_ = f.Close()
		return nil, nil, err
	}
	return journal, records, nil
}

func (s *dirStore) ReadRun(_ context.Context, id string) ([]Record, error) {
	f, err := s.openRun(id, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(f)
	if err != nil {
		return nil, err
	}
	records, _, err := decodeJournal(data, 0)
	if err != nil {
		err = fmt.Errorf("journal %s: %w", f.Name(), err)
	}
	return records, err
}

func (s *dirStore) RunHeld(_ context.Context, id string) (bool, error) {
	f, err := s.openRun(id, os.O_RDONLY)
	if err != nil {
		return false, err
	}
	defer f.Close()
	err = unix.Flock(int(f.Fd()), unix.LOCK_SH|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return true, nil
	}
	return false, err
}

func (s *dirStore) Runs(context.Context) ([]string, error) {
	entries, err := os.ReadDir(s.runsDir())
	if err != nil {
		return nil, err
	}
	var ids []string
	for _, e := range entries {
		if e.IsDir() && CheckRunID(e.Name()) == nil {
			ids = append(ids, e.Name())
		}
	}
	return ids, nil
}

func (s *dirStore) RemoveRun(ctx context.Context, id string) error {
	f, err := s.lockRun(ctx, id)
	if err != nil {
		return err
	}
	defer f.Close()
	// Moving it is enough, and takes no room on a full disk: in tmp it is a leftover.
	trash := filepath.Join(s.tmpDir(), rand.Text())
	if err := s.moveRun(s.RunDir(id), trash); err != nil {
		return err
	}
	return os.RemoveAll(trash)
}

func (s *dirStore) openRun(id string, flag int) (*os.File, error) {
	if err := CheckRunID(id); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(filepath.Join(s.RunDir(id), journalFile), flag, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Newf(ErrNoSuchRun, "there is no run %s in %s", id, s.dir)
	}
	return f, err
}

// lockRun opens a run's journal under an exclusive lock. It keeps trying for a
// moment, since RunHeld locks briefly and a killed holder takes time to die.
func (s *dirStore) lockRun(ctx context.Context, id string) (*os.File, error) {
	for deadline := time.Now().Add(500 * time.Millisecond); ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		f, err := s.openRun(id, os.O_RDWR|os.O_APPEND)
		if err != nil {
			return nil, err
		}
		err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil && dirlock.StillLinked(f) {
			return f, nil
		}
		_ = f.Close()
		if err != nil && !errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("lock run %s: %w", id, err)
		}
		if time.Now().After(deadline) {
			return nil, fault.Newf(ErrRunHeld, "run %s is held by another process", id)
		}
	}
	return nil, ctx.Err()
}

func (s *dirStore) PutRunFile(_ context.Context, id, name string, content *io.SectionReader) error {
	f, err := os.OpenFile(filepath.Join(s.RunDir(id), name), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, content)
	return errors.Join(err, f.Close())
}

func (s *dirStore) ReadRunFile(_ context.Context, id, name string) ([]byte, error) {
	return os.ReadFile(filepath.Join(s.RunDir(id), name))
}

func (s *dirStore) RemoveRunFile(_ context.Context, id, name string) error {
	if err := os.Remove(filepath.Join(s.RunDir(id), name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
