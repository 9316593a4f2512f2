# What the docs' commands run under. The first to fail ends the script.
set -exo pipefail
servers=()
finish() {
	for name in web site; do
		[ ! -S "$BELAY_HOME/serve.sock" ] || command belay deploy rm $name || true
	done
	[ ${#servers[@]} = 0 ] || kill "${servers[@]}"
	wait
	while [ -S "$BELAY_HOME/serve.sock" ]; do sleep 0.1; done
}
trap finish EXIT

# The reader works in a git checkout.
if [ ! -e .git ]; then
	git init --quiet
	git config user.name Reader
	git config user.email reader@example.com
	git add .
	git commit --quiet --message 'Start the project'
fi

# A server goes to the background once it is up. A run may stop for an approval.
belay() {
	case $1 in
	ui | serve | worker)
		local log=server-${#servers[@]}.log
		"$(type -P belay)" "$@" >$log 2>&1 &
		servers+=($!)
		until grep -Eqs 'token=|serving|taking work' $log; do
			kill -0 $! || cat $log absent
			sleep 0.05
		done
		;;
	run | resume | fork | approve) command belay "$@" || [ $? = 4 ] ;;
	*) command belay "$@" ;;
	esac
}

# claude mcp add NAME -- COMMAND starts the server as a client would.
claude() {
	shift 4
	{
		echo '{"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": {"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "a", "version": "1"}}}'
		timeout 60 sh -c 'until [ -s reply ]; do sleep 0.05; done'
	} | "$@" >reply
	grep serverInfo reply
}

# .ci/run makes the targets for real.
make() { command make --dry-run -C "$CHECKOUT" "$@"; }

while_updating() {
	command belay deploy "$IMAGE" --name web --port 80 --health /never 2>progress &
	until grep -s checking progress; do
		kill -0 $!
		sleep 0.05
	done
	"$@"
	! wait $!
}
