package compose

import (
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/belay-run/belay/container"
	"github.com/belay-run/belay/internal/testbed"
)

// everyKey has the keys that reach Compose as they were written, with values that are not the default.
const everyKey = `
services:
  app:
    image: app
    annotations: {a: b}
    attach: false
    blkio_config: {weight: 300, device_read_bps: [{path: /dev/sda, rate: 12mb}]}
    cap_add: [NET_ADMIN]
    cap_drop: [MKNOD]
    cgroup: private
    cgroup_parent: parent
    command: []
    configs: [{source: settings, target: /s, uid: "1", gid: "2", mode: 0440}]
    container_name: name
    cpu_count: 1
    cpu_percent: 50
    cpu_period: 1000
    cpu_quota: 1000
    cpu_rt_period: 1400
    cpu_rt_runtime: 400
    cpu_shares: 5
    cpus: 0.5
    cpuset: "0"
    depends_on: {db: {condition: service_healthy, required: false, restart: true}}
    deploy:
      replicas: 1
      resources: {limits: {cpus: 0.5, memory: 50M, pids: 40}, reservations: {memory: 20M}}
      restart_policy: {condition: on-failure, max_attempts: 3}
    device_cgroup_rules: ["c 1:3 mr"]
    devices: ["/dev/a:/dev/b:r"]
    dns: [192.0.2.1]
    dns_opt: [use-vc]
    dns_search: [example.test]
    domainname: example.test
    entrypoint: []
    environment: {EMPTY: "", DOLLAR: "$$a"}
    expose: ["80"]
    external_links: [other]
    extra_hosts: ["a=192.0.2.1", "a=::1"]
    gpus: all
    group_add: ["5"]
    healthcheck: {test: [CMD, "true"], interval: 1s, timeout: 2s, retries: 4, start_period: 5s, start_interval: 1s}
    hostname: host
    init: false
    ipc: shareable
    isolation: default
    labels: {a: b}
    links: ["db:alias"]
    mac_address: "02:00:00:00:00:01"
    mem_limit: 50M
    mem_reservation: 20M
    mem_swappiness: 10
    memswap_limit: -1
    networks: {own: {aliases: [a], ipv4_address: 192.0.2.5, priority: 2, gw_priority: 3, interface_name: eth5}}
    oom_kill_disable: true
    oom_score_adj: -5
    pid: "service:db"
    pids_limit: 40
    ports: ["127.0.0.1:80-81:80-81/udp"]
    post_start: [{command: "true", user: me, working_dir: /w, environment: {A: b}}]
    privileged: true
    read_only: true
    restart: "no"
    runtime: runsc
    scale: 1
    secrets: [password]
    security_opt: [no-new-privileges]
    shm_size: 1g
    stdin_open: true
    storage_opt: {size: 1G}
    sysctls: {net.core.somaxconn: 1024}
    tmpfs: ["/run:size=1m"]
    tty: true
    ulimits: {nproc: 5, nofile: {soft: 10, hard: 20}, memlock: -1, core: {soft: 0, hard: 20}, stack: 0}
    use_api_socket: true
    user: me
    userns_mode: host
    uts: host
    volumes:
      - ./short:/short:ro,z
      - {type: bind, source: ./long, target: /long, bind: {create_host_path: false, propagation: rslave}}
      - {type: volume, source: data, target: /data, volume: {nocopy: true, subpath: sub}}
      - {type: tmpfs, target: /tmp, tmpfs: {size: 1m, mode: 01770}}
    volumes_from: ["db:ro"]
    working_dir: /srv
  db: {image: db, network_mode: none}
configs: {settings: {file: ./settings}}
secrets: {password: {file: ./password}}
volumes: {data: {labels: {a: b}, driver_opts: {type: tmpfs}}}
networks:
  own: {internal: true, attachable: true, enable_ipv6: false, ipam: {config: [{subnet: 192.0.2.0/24, gateway: 192.0.2.1}]}}`

// A lab is created from its stored form, so whatever that loses would be dropped without a word.
func TestStoredProjectKeepsEveryKey(t *testing.T) {
	dir := t.TempDir()
	testbed.WriteFiles(t, dir, map[string]string{"compose.yaml": everyKey})
	project, err := new(Backend).load(t.Context(), container.Compose{Files: []string{filepath.Join(dir, "compose.yaml")}})
	testbed.Check(t, err)
	model, err := project.MarshalJSON()
	testbed.Check(t, err)
	stored, err := reload(t.Context(), dir, model)
	testbed.Check(t, err)
	ignored := cmpopts.IgnoreFields(types.Project{}, "Environment", "ComposeFiles", "Profiles")
	unexported := cmpopts.IgnoreUnexported(types.SecretConfig{}, types.ConfigObjConfig{})
	if diff := cmp.Diff(project, stored, ignored, unexported, cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("the stored project differs:\n%s", diff)
	}

	// When Compose learns a key, this asks what a lab is to do with it.
	const (
		resolved   = "name profiles build env_file extends label_file platform pull_policy network_mode"
		refused    = "provider models"
		warnedOf   = "credential_spec develop logging pre_stop stop_grace_period stop_signal"
		notInFiles = "- #extensions dockerfile log_driver log_opt net volume_driver"
	)
	known := strings.Fields(strings.Join([]string{resolved, refused, warnedOf, notInFiles}, " "))
	for field, value := range reflect.ValueOf(stored.Services["app"]).Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		if value.IsZero() && !slices.Contains(known, key) {
			t.Errorf("nothing is known of the key %s", key)
		}
	}
}

func TestIgnoredKeys(t *testing.T) {
	for keys, want := range map[string]string{
		"restart: always, pull_policy: always":                  "",
		"build: ., pull_policy: build":                          "",
		"build: ., pull_policy: always":                         "pull_policy",
		"pull_policy: daily":                                    "pull_policy",
		"stop_grace_period: 1s, pre_stop: [{command: ls}]":      "pre_stop stop_grace_period",
		"post_start: [{command: ls, privileged: true}]":         "post_start.privileged",
		"develop: {watch: [{path: ., action: rebuild}]}":        "develop",
		"deploy: {mode: global, restart_policy: {delay: 1s}}":   "deploy.mode deploy.restart_policy.delay",
		"deploy: {replicas: 2, resources: {limits: {cpus: 1}}}": "",
	} {
		dir := t.TempDir()
		testbed.WriteFiles(t, dir, map[string]string{"compose.yaml": "services: {app: {image: app, " + keys + "}}"})
		project, err := new(Backend).load(t.Context(), container.Compose{Files: []string{filepath.Join(dir, "compose.yaml")}})
		testbed.Check(t, err)
		service := project.Services["app"]
		testbed.Equal(t, keys, strings.Join(ignoredKeys(&service), " "), want)
	}
}

func TestNativePlatform(t *testing.T) {
	for arch, platforms := range map[string]map[string]bool{
		"amd64": {"linux/amd64": true, "linux/x86_64": true, "amd64": true, "linux": true, "linux/amd64/v3": false, "linux/386": false},
		"arm64": {"linux/arm64/v8": true, "linux/aarch64": true, "linux/arm/v7": false, "darwin/arm64": false, "a b": false},
	} {
		for platform, want := range platforms {
			testbed.Equal(t, platform+" on "+arch, isNative(platform, arch), want)
		}
	}
}
