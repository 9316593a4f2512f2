package host

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"

	bpfseccomp "github.com/elastic/go-seccomp-bpf"
	"github.com/elastic/go-seccomp-bpf/arch"
	"github.com/moby/profiles/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

var filters sync.Map // by their capabilities

// SeccompFilter compiles Docker's default profile for this architecture and some
// capabilities. What it does not allow fails with ENOSYS, which programs know to work around.
func SeccompFilter(caps []string) ([]unix.SockFilter, error) {
	compile, _ := filters.LoadOrStore(strings.Join(caps, ","), sync.OnceValues(func() ([]unix.SockFilter, error) { return compileFilter(caps) }))
	filter, err := compile.(func() ([]unix.SockFilter, error))()
	if err != nil {
		return nil, fmt.Errorf("compile the seccomp filter: %w", err)
	}
	return filter, nil
}

func compileFilter(caps []string) ([]unix.SockFilter, error) {
	profile, err := seccomp.GetDefaultProfile(&specs.Spec{Process: Process(caps)})
	if err != nil {
		return nil, err
	}
	table, err := arch.GetInfo(runtime.GOARCH)
	if err != nil {
		return nil, err
	}
	allowed := bpfseccomp.SyscallGroup{Action: bpfseccomp.ActionAllow}
	for _, rule := range profile.Syscalls {
		conditions, ok := conditionsOf(rule.Args)
		for _, name := range rule.Names {
			switch _, exists := table.SyscallNames[name]; {
			case !ok || !exists || rule.Action != specs.ActAllow:
			case len(conditions) > 0:
				allowed.NamesWithCondtions = append(allowed.NamesWithCondtions, bpfseccomp.NameWithConditions{Name: name, Conditions: conditions})
			case !slices.Contains(allowed.Names, name):
				allowed.Names = append(allowed.Names, name)
			}
		}
	}
	policy := bpfseccomp.Policy{DefaultAction: bpfseccomp.ActionErrno, Syscalls: []bpfseccomp.SyscallGroup{allowed}}
	// The compiler refuses a call that is allowed both outright and on a condition.
	policy.Syscalls[0].NamesWithCondtions = slices.DeleteFunc(allowed.NamesWithCondtions, func(c bpfseccomp.NameWithConditions) bool {
		return slices.Contains(allowed.Names, c.Name)
	})
	program, err := policy.Assemble()
	if err != nil {
		return nil, err
	}
	filter := make([]unix.SockFilter, len(program))
	for i, instruction := range program {
		// The compiler knows no errno but EPERM.
		if instruction == (bpf.RetConstant{Val: unix.SECCOMP_RET_ERRNO | uint32(unix.EPERM)}) {
			instruction = bpf.RetConstant{Val: unix.SECCOMP_RET_ERRNO | uint32(unix.ENOSYS)}
		}
		raw, err := instruction.Assemble()
		if err != nil {
			return nil, err
		}
		filter[i] = unix.SockFilter{Code: raw.Op, Jt: raw.Jt, Jf: raw.Jf, K: raw.K}
	}
	return filter, nil
}

// conditionsOf reports false for a test that it cannot express, whose rule then allows nothing.
func conditionsOf(args []specs.LinuxSeccompArg) (conditions bpfseccomp.ArgumentConditions, ok bool) {
	for _, arg := range args {
		op, known := map[specs.LinuxSeccompOperator]bpfseccomp.Operation{
			specs.OpEqualTo: bpfseccomp.Equal, specs.OpNotEqual: bpfseccomp.NotEqual, specs.OpMaskedEqual: bpfseccomp.BitsNotSet,
			specs.OpLessThan: bpfseccomp.LessThan, specs.OpGreaterThan: bpfseccomp.GreaterThan,
		}[arg.Op]
		if !known || arg.ValueTwo != 0 {
			return nil, false
		}
		conditions = append(conditions, bpfseccomp.Condition{Argument: uint32(arg.Index), Operation: op, Value: arg.Value})
	}
	return conditions, true
}
