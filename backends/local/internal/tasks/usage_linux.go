package tasks

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/procfs"

	"github.com/belay-run/belay/backends/local/internal/host"
	"github.com/belay-run/belay/internal/lifecycle"
	"github.com/belay-run/belay/internal/procs"
)

const machineProcs = procs.Table("/proc")

// pids lists the task's processes. Its PID namespace would not do, as that may be shared.
func (t *task) pids() ([]string, error) {
	if !host.OwnControllers().Freezer {
		if t.mountNamespace == "" {
			return nil, nil
		}
		return machineProcs.InNamespace(t.mountNamespace)
	}
	numbers, err := t.container.Cgroups.GetAllPids()
	pids := make([]string, len(numbers))
	for i, n := range numbers {
		pids[i] = strconv.Itoa(n)
	}
	return pids, err
}

// killRest ends the processes that outlive the main one, as they do in a shared PID namespace.
func (t *task) killRest() {
	_ = t.thaw()
	if t.spec.SharePID != "" {
		pids, _ := t.pids() // what is missed keeps its cgroup from being removed, which is logged
		machineProcs.Signal(pids, syscall.SIGKILL)
	}
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

// Usage implements lifecycle.Tasks.
func (r *Runtime) Usage(_ context.Context, id string) (usage lifecycle.Usage, err error) {
	machine, err := procfs.NewDefaultFS()
	if err != nil {
		return usage, err
	}
	stat, err := machine.Stat()
	memory, failed := machine.Meminfo()
	if err != nil || failed != nil {
		return usage, errors.Join(err, failed)
	}
	cpu := stat.CPUTotal
	usage.MachineCPU, usage.MemoryLimit = seconds(cpu.User+cpu.Nice+cpu.System+cpu.Idle+cpu.Iowait+cpu.IRQ+cpu.SoftIRQ), *memory.MemTotal<<10
	err = r.whileRunning(id, func(t *task) error {
		pids, err := t.pids()
		for _, pid := range pids {
			number, _ := strconv.Atoi(pid)
			if process, err := machine.Proc(number); err == nil {
				addProcess(&usage, process, time.Unix(int64(stat.BootTime), 0))
			}
		}
		// Cgroups also count processes that have ended, and shared pages once.
		if counted, _ := t.container.Cgroups.GetStats(); counted != nil && host.OwnControllers().LimitsAll() {
			usage.CPU, usage.Memory = time.Duration(counted.CpuStats.CpuUsage.TotalUsage), counted.MemoryStats.Usage.Usage
			usage.MemoryLimit = min(usage.MemoryLimit, counted.MemoryStats.Usage.Limit)
		}
		usage.ReceivedBytes, usage.SentBytes = map[string]uint64{}, map[string]uint64{}
		if main, err := machine.Proc(t.pid); err == nil && t.network != nil {
			links, _ := main.NetDev() // it may just have exited
			for name, link := range links {
				if strings.HasPrefix(name, "eth") {
					usage.ReceivedBytes[name], usage.SentBytes[name] = link.RxBytes, link.TxBytes
				}
			}
		}
		return err
	})
	return usage, err
}

// addProcess passes over one that has exited.
func addProcess(usage *lifecycle.Usage, process procfs.Proc, booted time.Time) {
	stat, err := process.Stat()
	status, failed := process.NewStatus()
	argv, _ := process.CmdLine()
	if err != nil || failed != nil || len(argv) == 0 {
		return
	}
	const ticksPerSecond = 100
	info := lifecycle.ProcessInfo{
		UID: int(status.UIDs[1]), Pid: stat.PID, Parent: stat.PPID, Threads: stat.NumThreads, Command: strings.Join(argv, " "),
		Started: booted.Add(seconds(float64(stat.Starttime) / ticksPerSecond)), CPU: seconds(stat.CPUTime()),
	}
	usage.Processes, usage.CPU, usage.Memory = append(usage.Processes, info), usage.CPU+info.CPU, usage.Memory+uint64(stat.ResidentMemory())
}
