package dockerbox

import (
	"debug/elf"
	"encoding/binary"
	"fmt"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/fault"
	"github.com/belay-run/belay/internal/guest"
)

// standIn returns a program that does what "belay-init hold" does, so that an
// image with no program fit for that can still be a sandbox. It makes three calls:
//
//	rt_sigaction(SIGCHLD, &{SIG_IGN}, NULL, 8)  // the kernel reaps orphans
//	read(0, sp, 1)                              // until the host hangs up
//	exit(0)
func standIn(arch string) ([]byte, error) {
	var machine elf.Machine
	var code []byte
	switch arch {
	case "amd64":
		machine, code = elf.EM_X86_64, []byte{
			0x6a, 0, 0x6a, 0, 0x6a, 0, 0x6a, 1, 0x48, 0x89, 0xe6, // push 0, 0, 0, SIG_IGN; rsi = rsp
			0x6a, 17, 0x5f, 0x31, 0xd2, 0x6a, 8, 0x41, 0x5a, // rdi = SIGCHLD; rdx = 0; r10 = 8
			0x6a, 13, 0x58, 0x0f, 0x05, // rt_sigaction
			0x31, 0xff, 0x6a, 1, 0x5a, 0x31, 0xc0, 0x0f, 0x05, // rdi = 0; rdx = 1; read
			0x6a, 60, 0x58, 0x0f, 0x05, // exit
		}
	case "arm64":
		machine = elf.EM_AARCH64
		for _, instruction := range []uint32{
			0xd2800022, 0xa9bf7fff, 0xa9bf7fe2, 0x910003e1, // push 0, 0, 0, SIG_IGN; x1 = sp
			0xd2800220, 0xd2800002, 0xd2800103, // x0 = SIGCHLD; x2 = 0; x3 = 8
			0xd28010c8, 0xd4000001, // rt_sigaction, which leaves x0 = 0
			0xd2800022, 0xd28007e8, 0xd4000001, // x2 = 1; read
			0xd2800ba8, 0xd4000001, // exit
		} {
			code = binary.LittleEndian.AppendUint32(code, instruction)
		}
	default:
		return nil, fault.Newf(container.ErrUnavailable, "a Docker daemon on %s needs belay-init for that architecture; %s", arch, guest.HowToInstall)
	}
	const base, headerSize, segmentSize = 0x400000, 64, 56
	size := uint64(headerSize + segmentSize + len(code))
	headers, err := binary.Append(nil, binary.LittleEndian, struct {
		elf.Header64
		elf.Prog64
	}{
		elf.Header64{
			Ident: [elf.EI_NIDENT]byte{0x7f, 'E', 'L', 'F', byte(elf.ELFCLASS64), byte(elf.ELFDATA2LSB), byte(elf.EV_CURRENT)},
			Type:  uint16(elf.ET_EXEC), Machine: uint16(machine), Version: uint32(elf.EV_CURRENT),
			Entry: base + headerSize + segmentSize, Phoff: headerSize, Ehsize: headerSize, Phentsize: segmentSize, Phnum: 1,
		},
		elf.Prog64{Type: uint32(elf.PT_LOAD), Flags: uint32(elf.PF_R | elf.PF_X), Vaddr: base, Filesz: size, Memsz: size, Align: 0x10000},
	})
	if err != nil {
		return nil, fmt.Errorf("build a stand-in for belay-init: %w", err)
	}
	return append(headers, code...), nil
}
