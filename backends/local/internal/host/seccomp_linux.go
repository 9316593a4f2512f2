package host

import (
	"fmt"
	"runtime"
	"strings"
	"sync"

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
	once := sync.OnceValues(func() ([]unix.SockFilter, error) { return compileFilter(caps) })
	compile, _ := filters.LoadOrStore(strings.Join(caps, ","), once)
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
	program, err := translate(profile, runtime.GOARCH)
	if err != nil {
		return nil, err
	}
	assembled, err := bpf.Assemble(program)
	if err != nil {
		return nil, err
	}
	filter := make([]unix.SockFilter, len(assembled))
	for i, raw := range assembled {
		filter[i] = unix.SockFilter{Code: raw.Op, Jt: raw.Jt, Jf: raw.Jf, K: raw.K}
	}
	return filter, nil
}

// The offsets in struct seccomp_data, which is what a filter reads. Each argument takes 8 bytes.
const numberOffset, archOffset, argsOffset = 0, 4, 16

var (
	allow  = bpf.RetConstant{Val: unix.SECCOMP_RET_ALLOW}
	refuse = bpf.RetConstant{Val: unix.SECCOMP_RET_ERRNO | uint32(unix.ENOSYS)}
)

// translate returns a filter that allows what a profile allows, and nothing else. The
// library that has the tables cannot do it, as it compiles only for the machine that it runs on.
func translate(profile *specs.LinuxSeccomp, goarch string) ([]bpf.Instruction, error) {
	table, err := arch.GetInfo(goarch)
	if err != nil {
		return nil, err
	}
	loadNumber := bpf.LoadAbsolute{Off: numberOffset, Size: 4}
	program := []bpf.Instruction{
		bpf.LoadAbsolute{Off: archOffset, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(table.ID), SkipTrue: 1},
		refuse,
		loadNumber,
	}
	for _, rule := range profile.Syscalls {
		if rule.Action != specs.ActAllow {
			continue
		}
		body, err := allowIf(rule.Args)
		if err != nil {
			return nil, fmt.Errorf("the rule for %s: %w", rule.Names, err)
		}
		if len(rule.Args) > 0 {
			body = append(body, loadNumber) // for the next rule, when this one's tests fail
		}
		for _, name := range rule.Names {
			// The profile names the calls of all architectures together.
			if number, exists := numberOf(table, name); exists {
				program = append(program, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(number), SkipFalse: uint8(len(body))})
				program = append(program, body...)
			}
		}
	}
	return append(program, refuse), nil
}

// otherNames maps the profile's name for a call to the one that some of the tables have for it.
var otherNames = map[string]string{"newfstatat": "fstatat"}

func numberOf(table *arch.Info, name string) (number int, exists bool) {
	if number, exists = table.SyscallNames[name]; exists {
		return number, true
	}
	number, exists = table.SyscallNames[otherNames[name]]
	return number, exists
}

// allowIf returns instructions that allow the call if every test passes, and else run on past their end.
func allowIf(tests []specs.LinuxSeccompArg) ([]bpf.Instruction, error) {
	rest := []bpf.Instruction{allow}
	for _, test := range tests {
		// A filter reads 32 bits at a time, and all the architectures in the tables put the low ones first.
		low := bpf.LoadAbsolute{Off: uint32(argsOffset + 8*test.Index), Size: 4}
		high := bpf.LoadAbsolute{Off: low.Off + 4, Size: 4}
		toEnd := uint8(len(rest))
		mask, want := ^uint64(0), test.Value
		switch test.Op {
		case specs.OpMaskedEqual:
			mask, want = test.Value, test.ValueTwo
			fallthrough
		case specs.OpEqualTo:
			rest = append([]bpf.Instruction{
				high,
				bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: uint32(mask >> 32)},
				bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(want >> 32), SkipFalse: toEnd + 3},
				low,
				bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: uint32(mask)},
				bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(want), SkipFalse: toEnd},
			}, rest...)
		case specs.OpLessThan:
			rest = append([]bpf.Instruction{
				high,
				bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: uint32(want >> 32), SkipTrue: toEnd + 3},
				bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(want >> 32), SkipFalse: 2},
				low,
				bpf.JumpIf{Cond: bpf.JumpGreaterOrEqual, Val: uint32(want), SkipTrue: toEnd},
			}, rest...)
		default:
			return nil, fmt.Errorf("the comparison %s is not supported", test.Op)
		}
	}
	return rest, nil
}
