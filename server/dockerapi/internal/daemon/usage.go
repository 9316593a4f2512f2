package daemon

import (
	"context"
	"errors"
	"fmt"
	"os/user"
	"runtime"
	"strconv"
	"time"

	"github.com/docker/docker/api/types/container"

	"github.com/belay-run/belay/internal/ctxio"
	"github.com/belay-run/belay/internal/lifecycle"
)

// Top lists a container's processes as "ps -ef" on the host would.
func (d *Daemon) Top(ctx context.Context, ref string) (*container.TopResponse, error) {
	c, err := d.find(ref, nil)
	if err != nil {
		return nil, err
	}
	usage, err := d.Runtime.Usage(ctx, c.ID)
	top := &container.TopResponse{Titles: []string{"UID", "PID", "PPID", "C", "STIME", "TTY", "TIME", "CMD"}, Processes: [][]string{}}
	for _, p := range usage.Processes {
		owner, seconds := strconv.Itoa(p.UID), int(p.CPU.Seconds())
		if account, err := user.LookupId(owner); err == nil {
			owner = account.Username
		}
		top.Processes = append(top.Processes, []string{
			owner, strconv.Itoa(p.Pid), strconv.Itoa(p.Parent), strconv.Itoa(int(100 * p.CPU / max(time.Since(p.Started), time.Second))),
			p.Started.Format("15:04"), "?", fmt.Sprintf("%02d:%02d:%02d", seconds/3600, seconds/60%60, seconds%60), p.Command,
		})
	}
	return top, explain(c, err)
}

// Stats passes on a sample each second. One that is alone, and not oneShot, has the one before it for comparison.
func (d *Daemon) Stats(ctx context.Context, ref string, stream, oneShot bool, send func(*container.StatsResponse) error) error {
	if stream && oneShot {
		return invalid("cannot have stream=true and one-shot=true")
	}
	c, err := d.find(ref, nil)
	if err != nil {
		return err
	}
	var last container.StatsResponse
	for {
		stats := container.StatsResponse{ID: c.ID, PreRead: last.Read, PreCPUStats: last.CPUStats}
		if _, err := d.find(c.ID, func(c *box) error { stats.Name = "/" + c.Name; return nil }); err != nil {
			return nil //nolint:nilerr // its removal ends the stream
		}
		usage, err := d.Runtime.Usage(ctx, c.ID)
		if err == nil {
			fillStats(&stats, &usage)
		} else if !errors.Is(err, lifecycle.ErrNotRunning) {
			return err
		}
		if stream || oneShot || err != nil || !last.Read.IsZero() {
			if err := send(&stats); err != nil || !stream {
				return err
			}
		}
		if last = stats; ctxio.Sleep(ctx, time.Second) != nil {
			return ctx.Err()
		}
	}
}

func fillStats(stats *container.StatsResponse, usage *lifecycle.Usage) {
	stats.Read, stats.Networks = time.Now().UTC(), map[string]container.NetworkStats{}
	stats.CPUStats = container.CPUStats{CPUUsage: container.CPUUsage{TotalUsage: uint64(usage.CPU)}, SystemUsage: uint64(usage.MachineCPU), OnlineCPUs: uint32(runtime.NumCPU())}
	stats.MemoryStats = container.MemoryStats{Usage: usage.Memory, Limit: usage.MemoryLimit}
	for _, p := range usage.Processes {
		stats.PidsStats.Current += uint64(p.Threads)
	}
	for name, received := range usage.ReceivedBytes {
		stats.Networks[name] = container.NetworkStats{RxBytes: received, TxBytes: usage.SentBytes[name]}
	}
}
