# Each target installs what it needs into its own virtual environment.
# PYTHON=python3.12 chooses the interpreter, and TAG=-312 gives it environments of its own.
# ARGS="..." passes flags on.

RECENT = import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11 python3.14 python; do \
	$$name -c '$(RECENT)' 2>/dev/null && echo $$name && exit; done; echo python3)

.PHONY: demo test test-long test-manual test-integrations test-lowest clean

demo: .venv-demo/installed
	@.venv-demo/bin/smcdar demo $(ARGS)

TEST_VENV ?= .venv-test$(TAG)
# A file's tests share models, and so compiled code, if one worker runs them all.
test: $(TEST_VENV)/installed
	$(TEST_VENV)/bin/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m "not manual and not long" $(ARGS)

test-long: $(TEST_VENV)/installed
	$(TEST_VENV)/bin/python -m pytest -n 2 -m long $(ARGS)

test-manual: $(TEST_VENV)/installed
	$(TEST_VENV)/bin/python -m pytest -n 2 -m manual tests/test_docs.py $(ARGS)

test-integrations: .venv-integrations$(TAG)/installed
	.venv-integrations$(TAG)/bin/python -m pytest -n 2 -rs tests/integrations $(ARGS)

test-lowest: .venv-lowest/installed
	MPLBACKEND=agg .venv-lowest/bin/python tests/lowest_versions.py

clean:
	rm -rf .venv-*

# The extras are named after the environment. The stamp comes last, so a failed install is retried.
.venv-%/installed: pyproject.toml
	@$(PYTHON) -c '$(RECENT)' 2>/dev/null || { \
		echo "This needs Python 3.11 or newer, but $(PYTHON) gives: $$($(PYTHON) --version 2>&1)"; \
		echo "Install a newer one, and name it if need be: make PYTHON=/path/to/python3.12 $(MAKECMDGOALS)"; \
		exit 1; } >&2
	@echo "Installing into $(@D); this happens once." >&2
	@test -x $(@D)/bin/pip || $(PYTHON) -m venv --clear $(@D) >&2 || { \
		echo "Could not create $(@D). On Debian and Ubuntu, install python3-venv."; exit 1; } >&2
	@$(@D)/bin/python -m pip install --quiet --disable-pip-version-check \
		--editable ".$(if $(filter demo lowest,$*),,[$(firstword $(subst -, ,$*))])" \
		$(if $(filter lowest,$*),$$($(PYTHON) tests/lowest_versions.py --pins)) >&2
	@touch $@
