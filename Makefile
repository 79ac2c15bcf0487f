PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
HEADERS := $(wildcard native/include/pitwall/*.h native/src/*.h native/src/*/*.h)
SOURCES := $(wildcard native/src/*/*.c)
C_BUILD ?= .build
C_TESTS := $(patsubst native/tests/%.c,$(C_BUILD)/%,$(wildcard native/tests/test_*.c))
OBJECTS := $(patsubst native/src/%.c,$(C_BUILD)/%.o,$(SOURCES))
C_STRICT := -std=c11 -O1 -g -ffp-contract=off -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wvla -Inative/include -Inative/src
SANITIZE := -Werror -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
CROSS := -Werror -O3 -static

.PHONY: demo test test-slow test-c test-sanitized test-fuzz test-arm check bench campaign build clean
.SECONDARY: $(OBJECTS)

demo: $(VENV)/.box build
	$(BIN)/pitwall demo $(if $(STAY),--stay)

test: $(VENV)/.test build test-c
	$(BIN)/pytest -n 3 --dist worksteal -m 'not slow and not arm'

test-slow: $(VENV)/.test build
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-c: $(C_TESTS)
	@set -e; for program in $^; do echo $$program; $(EMULATOR) $$program; done

test-sanitized:
	$(MAKE) test-c C_BUILD=.build/sanitized C_EXTRA="$(SANITIZE)"

test-fuzz: $(VENV)/.test build
	$(BIN)/python -m tests.fuzz

test-arm: $(VENV)/.test build
	$(MAKE) test-c C_BUILD=.build/arm64 CC=aarch64-linux-gnu-gcc EMULATOR=qemu-aarch64 C_EXTRA="$(CROSS)"
	$(MAKE) test-c C_BUILD=.build/armhf CC=arm-linux-gnueabihf-gcc EMULATOR=qemu-arm C_EXTRA="$(CROSS)"
	.ci/arm-python arm64 .build/arm64
	.ci/arm-python armhf .build/armhf
	$(BIN)/pytest -n 2 -m arm tests/test_arm.py

check: $(VENV)/.check $(VENV)/.test build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.test build
	$(BIN)/python -m tests.benchmarks

campaign: $(VENV)/.test build
	@failed=0; for name in $(basename $(notdir $(wildcard tests/campaign/*.py))); do \
		case $$name in test_*) continue;; esac; echo "== $$name"; $(BIN)/python -m tests.campaign.$$name || failed=1; \
	done; exit $$failed

build: $(VENV)/.binding

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable . setuptools
	@touch $@ $(VENV)/.binding

$(VENV)/.box $(VENV)/.test $(VENV)/.check: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@

$(VENV)/.binding: $(HEADERS) $(SOURCES) native/binding.py | $(VENV)/.core
	$(BIN)/python native/binding.py
	@touch $@

$(C_BUILD)/%.o: native/src/%.c $(HEADERS)
	@mkdir -p $(@D)
	@$(CC) $(C_STRICT) $(C_EXTRA) -c $< -o $@

$(C_BUILD)/test_%: native/tests/test_%.c native/tests/check.h $(OBJECTS)
	@$(CC) $(C_STRICT) $(C_EXTRA) $< $(OBJECTS) -lm -o $@

clean:
	rm -rf $(VENV) .build dist edge/*.so
