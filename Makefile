PREFIX ?= /usr/local
SUITE ?= bookworm
SEED ?= 1
FUZZ_SECONDS ?= 180

VERSION := $(shell sed -n 's:.*<Version>\(.*\)</Version>.*:\1:p' Directory.Build.props)
# The commit of the last release, from which the lab upgrades.
RELEASED := 56db541
BINARY := artifacts/native/hotplugger
DEB := artifacts/hotplugger_$(VERSION)_amd64.deb
SOURCES := $(shell find src -type f) $(wildcard Directory.*.props)
SCRIPTS = $(shell grep -rlE '^.!.*(sh|bash)$$' .ci scripts packaging tests) packaging/completions/hotplugger.bash
LAB_PACKAGES := qemu-system-x86 mmdebstrap debian-archive-keyring uidmap fakeroot e2fsprogs cpio kmod xz-utils zstd

# Build servers would outlive make.
export MSBUILDDISABLENODEREUSE := 1
export UseSharedCompilation ?= false
export DOTNET_NOLOGO := 1

# Runs a command with the package and a lab image of the given size at hand.
in_lab = image=$$(tests/lab/build-image $(SUITE) $(1)) && LAB_IMAGE=$$image LAB_DEB=$(abspath $(DEB))
lab = dotnet run --project tests/Hotplugger.Lab --
# FILTER picks tests by name. Debian 12 lacks the tools that a few of them need.
only = $(if $(FILTER),($(FILTER))&)$(if $(filter bookworm,$(SUITE)),Needs!=trixie,Needs!=bookworm)
dotnet_test = scripts/run-tests tests/$(1) --filter '$(only)'

.PHONY: all deb install uninstall test test-lab lint format demo bench soak fuzz clean lab-tools
.NOTPARALLEL:

all: $(BINARY)

$(BINARY): $(SOURCES)
	@scripts/need gcc libc6-dev binutils zlib1g-dev
	dotnet publish src/Hotplugger -o $(@D)
	@touch $@

deb: $(DEB)

$(DEB): $(BINARY) $(shell find README.md docs config systemd packaging -type f)
	packaging/build-deb $(VERSION) $@

install: $(BINARY)
	packaging/install install '$(DESTDIR)' '$(PREFIX)'

uninstall:
	packaging/install uninstall '$(DESTDIR)' '$(PREFIX)'

test:
	@scripts/need qemu-system-x86 socat mount
	$(call dotnet_test,Hotplugger.Tests)

test-lab: lab-tools $(DEB)
	@scripts/need git
	released=$$(tests/lab/build-release $(RELEASED)) && \
		$(call in_lab,full) LAB_RELEASED_DEB=$$released $(call dotnet_test,Hotplugger.LabTests)

demo: lab-tools $(DEB)
	@$(call in_lab,small) $(lab) demo

bench: lab-tools $(DEB)
	@scripts/need socat mount
	dotnet publish tests/Hotplugger.Floor -o artifacts/floor
	@$(lab) scale $(BINARY)
	@$(call in_lab,full) $(lab) idle
	@$(call in_lab,full) $(lab) latency artifacts/floor/floor
	@$(call in_lab,small) $(lab) wake

soak: lab-tools $(DEB)
	@$(call in_lab,small) $(lab) soak $(SEED)

fuzz:
	@scripts/need afl++
	tests/Hotplugger.Fuzz/run $(FUZZ_SECONDS)

lint: $(DEB)
	@scripts/need shellcheck lintian
	shellcheck $(SCRIPTS)
	dotnet build Hotplugger.sln
	dotnet tool restore
	dotnet csharpier check src tests
	dotnet format style Hotplugger.sln --no-restore --verify-no-changes
	dotnet format analyzers Hotplugger.sln --no-restore --verify-no-changes
	lintian --fail-on error $(DEB)

format:
	dotnet tool restore
	dotnet format style Hotplugger.sln
	dotnet csharpier format src tests

lab-tools:
	@scripts/need $(LAB_PACKAGES)

clean:
	rm -rf artifacts
