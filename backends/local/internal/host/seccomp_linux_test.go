package host

import (
	"encoding/binary"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/elastic/go-seccomp-bpf/arch"
	"github.com/moby/profiles/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/belay-run/belay/backends/internal/sandbox"
	"github.com/belay-run/belay/internal/testbed"
)

// shipped maps each architecture that is released to the kernel's ID for it.
var shipped = map[string]uint32{"amd64": unix.AUDIT_ARCH_X86_64, "arm64": unix.AUDIT_ARCH_AARCH64}

// kernelNumbers reads an architecture's system calls from the source of package
// unix, which is made from the kernel's headers and not from the filter's tables.
func kernelNumbers(t *testing.T, goarch string) map[string]uint32 {
	dir, err := exec.CommandContext(t.Context(), "go", "list", "-m", "-f", "{{.Dir}}", "golang.org/x/sys").Output()
	testbed.Check(t, err)
	source, err := os.ReadFile(filepath.Join(strings.TrimSpace(string(dir)), "unix", "zsysnum_linux_"+goarch+".go"))
	testbed.Check(t, err)
	numbers := map[string]uint32{}
	for _, match := range regexp.MustCompile(`SYS_(\w+) += (\d+)`).FindAllStringSubmatch(string(source), -1) {
		number, err := strconv.ParseUint(match[2], 10, 32)
		testbed.Check(t, err)
		numbers[strings.ToLower(match[1])] = uint32(number)
	}
	if len(numbers) < 300 {
		t.Fatalf("found only %d system calls", len(numbers))
	}
	return numbers
}

// allows runs a filter on one call.
func allows(t *testing.T, filter *bpf.VM, archID, number uint32, arg uint64) bool {
	t.Helper()
	var data []byte
	// The emulator reads each word as a network's packet has it.
	for _, word := range []uint32{number, archID, 0, 0, uint32(arg), uint32(arg >> 32)} {
		data = binary.BigEndian.AppendUint32(data, word)
	}
	verdict, err := filter.Run(append(data, make([]byte, 5*8)...))
	testbed.Check(t, err)
	if verdict != int(allow.Val) && verdict != int(refuse.Val) {
		t.Fatalf("the verdict on call %d is %#x", number, verdict)
	}
	return verdict == int(allow.Val)
}

func TestSeccompFilter(t *testing.T) {
	profile, err := seccomp.GetDefaultProfile(&specs.Spec{Process: Process(sandbox.Capabilities)})
	testbed.Check(t, err)
	var allowed []string
	for _, rule := range profile.Syscalls {
		if rule.Action == specs.ActAllow {
			allowed = append(allowed, rule.Names...)
		}
	}
	for goarch, archID := range shipped {
		t.Run(goarch, func(t *testing.T) {
			numbers := kernelNumbers(t, goarch)
			checkEveryName(t, goarch, numbers)
			program, err := translate(profile, goarch)
			testbed.Check(t, err)
			filter, err := bpf.NewVM(program)
			testbed.Check(t, err)

			for name, number := range numbers {
				testbed.Equal(t, name+" is allowed", allows(t, filter, archID, number, 0), slices.Contains(allowed, name))
			}
			for _, c := range []struct {
				name string
				arg  uint64
				want bool
			}{
				{"newfstatat", 0, true},
				{"io_uring_setup", 0, false},
				{"socket", unix.AF_UNIX, true},
				{"socket", unix.AF_INET, true},
				{"socket", unix.AF_INET6, true},
				{"socket", unix.AF_NETLINK, true},
				{"socket", unix.AF_AX25, false},
				{"socket", unix.AF_ALG, false},
				{"socket", 1<<32 | unix.AF_ALG, false},
				{"socket", 1<<32 | unix.AF_UNIX, false},
				{"socket", unix.AF_VSOCK, false},
				{"clone", unix.CLONE_VM | unix.CLONE_THREAD, true},
				{"clone", unix.CLONE_VM | unix.CLONE_NEWUSER, false},
				{"personality", 0xffffffff, true},
				{"personality", uint64(numbers["clone"]), false}, // an argument is not taken for a later rule's call
			} {
				if got := allows(t, filter, archID, numbers[c.name], c.arg); got != c.want {
					t.Errorf("%s(%#x): allowed is %v", c.name, c.arg, got)
				}
			}
			const x32 = 0x40000000
			testbed.Equal(t, "a call of x32 is allowed", allows(t, filter, archID, x32|numbers["read"], 0), false)
			testbed.Equal(t, "a call of i386 is allowed", allows(t, filter, unix.AUDIT_ARCH_I386, numbers["read"], 0), false)
		})
	}
}

// checkEveryName makes sure that the filter skips a name of the profile, under
// whatever capability, only if the architecture has no such call.
func checkEveryName(t *testing.T, goarch string, numbers map[string]uint32) {
	table, err := arch.GetInfo(goarch)
	testbed.Check(t, err)
	for _, rule := range seccomp.DefaultProfile().Syscalls {
		for _, name := range rule.Names {
			want, exists := numbers[name]
			if got, found := numberOf(table, name); exists && (!found || uint32(got) != want) {
				t.Errorf("%s is call %d, and the filter's table says %d, %v", name, want, got, found)
			}
		}
	}
}

func TestSeccompFilterRefusesAnUnknownComparison(t *testing.T) {
	rule := specs.LinuxSyscall{Names: []string{"socket"}, Action: specs.ActAllow, Args: []specs.LinuxSeccompArg{{Op: specs.OpNotEqual}}}
	_, err := translate(&specs.LinuxSeccomp{Syscalls: []specs.LinuxSyscall{rule}}, "amd64")
	if err == nil {
		t.Fatal("the rule was dropped without an error")
	}
	testbed.Contains(t, err.Error(), "socket", "SCMP_CMP_NE")
}
