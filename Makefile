# Each target installs the Debian packages that it needs. Rust comes from rustup.

BUILD_PACKAGES := gcc libc6-dev pkg-config libmnl-dev libnftnl-dev
NETWORK_PACKAGES := iproute2 mount nftables util-linux
TEST_PACKAGES := $(BUILD_PACKAGES) $(NETWORK_PACKAGES) bsdutils libfaketime chromium python3 libsqlite3-0 fonts-dejavu-core xz-utils
TEST_PACKAGES += libnetfilter-conntrack3 libnetfilter-cthelper0 libnetfilter-queue1

TARGET := $(or $(CARGO_TARGET_DIR),target)

# Tests and the demo need servers that can be told to misbehave. Packages never have them.
WITH_FAULTS := --locked --workspace --features faults

# Each test runs a whole cluster, so more at once than there are cores only starves them.
TEST_THREADS ?= $(shell nproc)

.PHONY: demo build-demo picture test test-upgrade record-release-1 bench soak soak-vaults soak-members fuzz lint

# The demo and the benchmarks share one optimised build, of only the programs that they run.
TRIAL := $(TARGET)/trial
BUILD_TRIAL := cargo build $(WITH_FAULTS) --profile trial \
	--bin blindwall --bin blindwall-server --bin blindwall-gateway

# A narrated run in private namespaces. LIST=file loads your list too; WATCH=1 keeps it running.
demo: build-demo
	@$(TRIAL)/blindwall-demo $${LIST:+--list "$$LIST"} $(if $(filter-out 0,$(WATCH)),--watch)

build-demo:
	@packaging/need $(BUILD_PACKAGES) $(NETWORK_PACKAGES)
	@test -x $(TRIAL)/blindwall-demo || \
		echo "The first build takes 5 to 20 minutes on two cores. The demo then takes under one."
	$(BUILD_TRIAL) --bin blindwall-demo

# The manual's picture of the status page. Take it on an idle machine.
picture: build-demo
	@packaging/need chromium curl fonts-dejavu-core
	shared/dev/demo/picture $(TRIAL)/blindwall-demo docs/status.png

# Every test. ONLY=word runs those whose names hold the word.
test:
	@packaging/need $(TEST_PACKAGES)
	@packaging/test-tools
	cargo build $(WITH_FAULTS) --bins --tests
	cargo test $(WITH_FAULTS) --no-fail-fast -- --test-threads $(TEST_THREADS) $(ONLY)

# Release 1's programs are built once. RELEASE_1=folder names some that are built already.
RELEASE_1 ?= $(TARGET)/release-1
BUILD_BOTH = cargo build $(WITH_FAULTS) --bins --test compatibility && \
	{ test -x $(RELEASE_1)/blindwall-gateway || shared/dev/build-release-1 $(RELEASE_1) $(TARGET)/debug; }
COMPATIBILITY = cargo test $(WITH_FAULTS) --test compatibility -- --ignored
test-upgrade record-release-1: export BLINDWALL_RELEASE_1 = $(abspath $(RELEASE_1))

# Upgrades a running cluster from release 1 to this checkout, under traffic and updates.
test-upgrade:
	@packaging/need $(BUILD_PACKAGES) $(NETWORK_PACKAGES) git
	$(BUILD_BOTH)
	$(COMPATIBILITY) upgrade::

# Has release 1 write again what `make test` holds this checkout to. Its clock is set back, so that
# the tests meet expired certificates from the first day.
record-release-1:
	@packaging/need $(BUILD_PACKAGES) $(NETWORK_PACKAGES) faketime git xz-utils
	$(BUILD_BOTH)
	$(COMPATIBILITY) interface::record
	NO_FAKE_STAT=1 faketime --exclude-monotonic -f -3y $(COMPATIBILITY) stored::record

# Blindwall beside its peers, in about twelve minutes. ONLY="case ..." chooses; QUICK=1 only checks.
BENCH := $(TARGET)/bench
bench:
	@packaging/need $(BUILD_PACKAGES) $(NETWORK_PACKAGES) python3-venv
	@test -x $(BENCH)/venv/bin/pip || python3 -m venv $(BENCH)/venv
	@$(BENCH)/venv/bin/pip install --quiet --disable-pip-version-check -r shared/dev/bench/requirements.txt
	$(BUILD_TRIAL) --bin blindwall-bench
	@$(TRIAL)/blindwall-bench --folder $(BENCH) --python $(BENCH)/venv/bin/python \
		$(if $(filter-out 0,$(QUICK)),--quick) $(ONLY)

# Traffic and updates while servers are killed in turn, for SOAK_SECONDS.
SOAK_SECONDS ?= 600
soak:
	@packaging/need $(BUILD_PACKAGES) $(NETWORK_PACKAGES)
	cargo build $(WITH_FAULTS) --bins --tests
	BLINDWALL_SOAK_SECONDS=$(SOAK_SECONDS) cargo test $(WITH_FAULTS) --test cluster -- --nocapture soak::

# Mixed updates by several owners in several vaults, checked after each of VAULT_STEPS.
VAULT_STEPS ?= 2000
soak-vaults:
	@packaging/need $(BUILD_PACKAGES)
	cargo build $(WITH_FAULTS) --bins --tests
	BLINDWALL_VAULT_STEPS=$(VAULT_STEPS) cargo test $(WITH_FAULTS) --test cluster -- vaults::walk::

# MEMBER_ROUNDS replacements cut short by `kill -9`, and as many restarts under new flows.
MEMBER_ROUNDS ?= 100
soak-members:
	@packaging/need $(BUILD_PACKAGES) $(NETWORK_PACKAGES)
	cargo build $(WITH_FAULTS) --bins --tests
	BLINDWALL_REPLACEMENTS=$(MEMBER_ROUNDS) cargo test $(WITH_FAULTS) --test cluster -- replacing::kills
	BLINDWALL_RESTARTS=$(MEMBER_ROUNDS) cargo test $(WITH_FAULTS) --test gateway -- membership::rolling

# The list parsers and the wire decoder, each for FUZZ_RUNS inputs.
fuzz:
	@packaging/need $(BUILD_PACKAGES) g++
	shared/dev/fuzz/run

lint:
	@packaging/need $(BUILD_PACKAGES)
	cargo fmt --all --check
	cargo check --locked --workspace
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy $(WITH_FAULTS) --all-targets -- -D warnings

.PHONY: deb test-deb test-vm

# A package for each role, in target/debian.
deb:
	@packaging/need $(BUILD_PACKAGES) dpkg-dev
	cargo build --locked --workspace --release --bin blindwall --bin blindwall-server --bin blindwall-gateway
	packaging/deb/build $(TARGET)/release $(TARGET)/debian

# lintian, and systemd's rating of each unit's sandbox.
test-deb: deb
	@packaging/need lintian systemd
	packaging/deb/check $(TARGET)/debian

# The packages on Debian's own kernel and systemd, under QEMU with no network. ONLY="case ..." chooses.
test-vm: test-deb $(TARGET)/vm/disk $(TARGET)/debian-release-1
	@packaging/need e2fsprogs qemu-system-x86
	packaging/vm/run $(TARGET)/vm $(TARGET)/debian $(TARGET)/debian-release-1 $(ONLY)

# Built once, and after today's packages, whose compiled dependencies it borrows.
$(TARGET)/debian-release-1: | deb
	@packaging/need git
	shared/dev/build-release-1 --packages $@ $(TARGET)/release

$(TARGET)/vm/disk: packaging/vm/image
	@packaging/need e2fsprogs fakeroot fakechroot mmdebstrap uidmap
	packaging/vm/image $(@D)
