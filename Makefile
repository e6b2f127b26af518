PREFIX ?= /usr/local
SUITE ?= bookworm
SEED ?= 1
KIND ?= qmp
SLEEPS ?= 100
FUZZ_SECONDS ?= 180

debian_name = $(patsubst x86_64,amd64,$(patsubst aarch64,arm64,$(1)))
OWN_ARCH := $(call debian_name,$(shell uname -m))
override ARCH := $(call debian_name,$(or $(ARCH),$(OWN_ARCH)))
ifeq ($(filter amd64 arm64,$(ARCH)),)
$(error ARCH is '$(ARCH)'; it must be amd64 or arm64)
endif
MACHINE := $(if $(filter amd64,$(ARCH)),x86_64,aarch64)

ifeq ($(ARCH),$(OWN_ARCH))
BUILT := artifacts/native
COMPILER := gcc libc-headers objcopy
else
BUILT := artifacts/$(ARCH)
COMPILER := clang $(MACHINE)-linux-gnu-gcc
CROSS := -r linux-$(subst amd64,x64,$(ARCH)) -p:ObjCopyName=$(MACHINE)-linux-gnu-objcopy
endif

VERSION := $(shell sed -n 's:.*<Version>\(.*\)</Version>.*:\1:p' Directory.Build.props)
# The commit of each release. The lab upgrades from all of them.
RELEASES := 56db541 cb15dbd 3041ae7 3f94020
BINARY := $(BUILT)/hotplugger
DEB := artifacts/hotplugger_$(VERSION)_$(ARCH).deb
RPM := artifacts/hotplugger-$(VERSION)-1.$(MACHINE).rpm
PKG := artifacts/hotplugger-$(VERSION)-1-$(MACHINE).pkg.tar.zst
TAR := artifacts/hotplugger-$(VERSION)-linux-$(ARCH).tar.gz
FLOOR := artifacts/floor/floor
# The executable knows its commit.
SOURCES := $(shell find src -type f) $(wildcard Directory.*.props .git/logs/HEAD)
PACKAGED := $(BINARY) $(shell find README.md CHANGELOG.md docs config systemd packaging -type f)
SCRIPTS = $(shell grep -rlE '^.!.*(sh|bash)$$' .ci scripts packaging tests) packaging/completions/hotplugger.bash
LAB_TOOLS := dotnet qemu-system-$(MACHINE) mmdebstrap debian-keys newuidmap fakeroot dpkg-deb mke2fs cpio modprobe xz zstd

LINT_TOOLS := shellcheck lintian git
TEST_TOOLS := dotnet qemu-system-x86_64 socat mount
PACKAGE_TOOLS := readelf dpkg rpmbuild bsdtar pacman busybox mount

# Build servers would outlive make.
export MSBUILDDISABLENODEREUSE := 1
export UseSharedCompilation ?= false
export DOTNET_NOLOGO := 1

package = packaging/build $(1) $(ARCH) $(VERSION) $(BUILT) $@

# Runs a command with the package and a lab image of the given size at hand.
in_lab = image=$$(tests/lab-image/build-image $(SUITE) $(ARCH) $(1)) && LAB_IMAGE=$$image LAB_DEB=$(abspath $(DEB))
build_releases = printf '%s\n' $(RELEASES) | xargs -n 1 scripts/build-release
lab = dotnet run --project tests/Hotplugger.LabHarness --
# FILTER picks tests by name. Debian 12 lacks the tools that a few of them need.
only = $(if $(FILTER),($(FILTER))&)$(if $(filter bookworm,$(SUITE)),Needs!=trixie,Needs!=bookworm)
dotnet_test = scripts/run-tests tests/$(1) --filter '$(only)$(2)'
# The tests that take minutes run in "make soak", or when FILTER picks them.
LENGTH := Length!=long
lab_tests = $(if $(FILTER),$(call dotnet_test,Hotplugger.LabTests),scripts/run-lab-tests '$(only)&$(LENGTH)')

.PHONY: all deb rpm pkg tar dist install uninstall
.PHONY: test test-packages test-reproducible test-lab lint format demo bench bench-plug bench-wake bench-switch bench-waiting floor replay soak search sleeps fuzz clean tools lab-tools lab-image lab-releases
.NOTPARALLEL:

all: $(BINARY)

# The analyzers are left to "make lint".
$(BINARY): $(SOURCES)
	@scripts/need dotnet $(COMPILER)
	dotnet publish src/Hotplugger $(CROSS) -p:RunAnalyzers=false -o $(@D)
	@touch $@

deb: $(DEB)
rpm: $(RPM)
pkg: $(PKG)
tar: $(TAR)

$(DEB): $(PACKAGED)
	@scripts/need readelf dpkg-deb
	$(call package,deb)

$(RPM): $(PACKAGED)
	@scripts/need readelf rpmbuild
	$(call package,rpm)

$(PKG): $(PACKAGED)
	@scripts/need readelf bsdtar
	$(call package,pkg)

$(TAR): $(PACKAGED)
	@scripts/need readelf
	$(call package,tar)

dist:
	$(MAKE) deb rpm pkg tar ARCH=amd64
	$(MAKE) deb rpm pkg tar ARCH=arm64
	cd artifacts && sha256sum hotplugger[-_]$(VERSION)[-_]* >SHA256SUMS

install: $(BINARY)
	BUILT=$(BUILT) packaging/install install '$(DESTDIR)' '$(PREFIX)'

uninstall:
	packaging/install uninstall '$(DESTDIR)' '$(PREFIX)'

test:
	@scripts/need $(TEST_TOOLS)
	$(call dotnet_test,Hotplugger.Tests,&$(LENGTH))

search:
	@scripts/need dotnet
	dotnet test tests/Hotplugger.Tests -c Release --filter 'Length=long' --logger 'console;verbosity=detailed'

test-packages: $(BINARY)
	@scripts/need $(PACKAGE_TOOLS)
	tests/packages/test-need
	tests/packages/test-packages $(ARCH) $(BUILT)

test-reproducible:
	@scripts/need git $(COMPILER) $(PACKAGE_TOOLS)
	tests/packages/test-reproducible

# The arm64 lab has no libvirt and no Linux guest.
test-lab: lab-tools $(DEB) $(TAR)
ifeq ($(ARCH),arm64)
	$(call in_lab,small) $(call dotnet_test,Hotplugger.LabTests,&Runs=everywhere)
else
	@scripts/need git
	released=$$($(build_releases)) && \
		$(call in_lab,full) LAB_RELEASED_DEBS=$$released LAB_TAR=$(abspath $(TAR)) $(lab_tests)
endif

demo: lab-tools $(DEB)
	@$(call in_lab,small) $(lab) demo

bench: bench-plug bench-wake bench-switch bench-waiting
	@scripts/need socat mount
	@$(lab) scale $(BINARY)
	@$(call in_lab,full) $(lab) idle
	@$(call in_lab,full) $(lab) latency libvirt $(FLOOR)

bench-plug: lab-tools floor $(DEB)
	@$(call in_lab,full) $(lab) latency qmp $(FLOOR)

bench-wake: lab-tools floor $(DEB)
	@$(call in_lab,full) $(lab) wake $(FLOOR)

bench-switch: lab-tools floor $(DEB)
	@$(call in_lab,full) $(lab) switch $(FLOOR)
	@$(call in_lab,full) $(lab) busy-bus

bench-waiting: lab-tools $(DEB)
	@$(call in_lab,full) $(lab) waiting
	@$(call in_lab,full) $(lab) shared-socket

# Presents the device on the port DEVICE of the bug report REPORT to the lab's guest.
replay: lab-tools $(DEB)
	$(if $(and $(REPORT),$(DEVICE)),,$(error Usage: make replay REPORT=report.json DEVICE=1-2))
	@$(call in_lab,full) $(lab) replay '$(REPORT)' '$(DEVICE)'

floor:
	dotnet publish tests/Hotplugger.Floor -o $(dir $(FLOOR))

soak: lab-tools $(DEB)
	@$(call in_lab,full) $(lab) soak $(SEED)
	@$(call in_lab,full) $(lab) switches $(SEED)
	$(MAKE) test-lab LENGTH=Length=long

# With RELEASE, that commit's package goes through the same test.
sleeps: lab-tools $(DEB)
	@package=$(if $(RELEASE),$$(scripts/build-release $(RELEASE)),$(abspath $(DEB))) && \
		$(call in_lab,full) LAB_DEB=$$package $(lab) sleeps $(KIND) $(SLEEPS)

fuzz:
	@scripts/need afl-fuzz
	tests/Hotplugger.Fuzz/run $(FUZZ_SECONDS)

# The build runs the analyzers and the style rules, and fails on any warning.
lint: $(DEB)
	@scripts/need $(LINT_TOOLS)
	scripts/check-version $(VERSION) $(RELEASES)
	shellcheck $(SCRIPTS)
	dotnet build Hotplugger.sln
	dotnet tool restore
	dotnet csharpier check src tests
	lintian --fail-on error $(DEB)

format:
	dotnet tool restore
	dotnet format style Hotplugger.sln
	dotnet csharpier format src tests

tools:
	@scripts/need $(COMPILER) $(LINT_TOOLS) $(TEST_TOOLS) $(PACKAGE_TOOLS) $(LAB_TOOLS)

lab-tools:
	@scripts/need $(LAB_TOOLS)

lab-image: lab-tools
	tests/lab-image/build-image $(SUITE) $(ARCH) full

lab-releases:
	$(build_releases)

clean:
	rm -rf artifacts
