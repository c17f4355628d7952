# Each target installs what it needs into $(VENV) first.
PYTHON ?= python3
# Not .venv, which tox claims for a file of its own.
VENV ?= .venv-dev
BIN = $(VENV)/bin
# One more than two cores, since many tests wait for a server or a clock.
WORKERS ?= 3

# The tests start hundreds of interpreters, and each would compile the same modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: quick messages demo console test install-test lint types docs bench matrix clean

demo: $(VENV)/base.done
	@$(BIN)/python testproject/demo.py

console: $(VENV)/base.done
	@$(BIN)/python testproject/console_demo.py

test: $(VENV)/test.done $(VENV)/speedups.done
	$(BIN)/pytest -n $(WORKERS) $(ARGS)

quick: $(VENV)/test.done
	NO_SERVERS=1 $(BIN)/pytest -q -n $(WORKERS) -r fE -m "not slow and not install" $(ARGS)

messages:
	xgettext --no-location --omit-header --sort-output -kgettext_lazy -o $(VENV).pot \
		$$(git ls-files "drf_throttles/*.py")
	for po in drf_throttles/locale/*/LC_MESSAGES/django.po; do \
		msgmerge -q -U --backup=none $$po $(VENV).pot && msgfmt --check-format -o $${po%.po}.mo $$po || exit; done
	rm $(VENV).pot

install-test: $(VENV)/test.done
	$(BIN)/pytest -n 2 --dist load -m install tests/test_install.py

lint: $(VENV)/lint.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo

types: $(VENV)/lint.done
	$(BIN)/mypy

docs: $(VENV)/docs.done
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

bench: $(VENV)/bench.done
	$(BIN)/python -m benchmarks $(ARGS)

matrix: $(VENV)/matrix.done
	$(BIN)/tox $(ARGS)

clean:
	rm -rf $(VENV) .tox build dist docs/_build

$(VENV)/base.done: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/speedups.done: requirements/speedups.txt $(VENV)/base.done
	-for name in $$(grep -v '^#' $<); do $(BIN)/pip install -q --only-binary :all: $$name; done
	@touch $@

$(VENV)/%.done: requirements/%.txt $(VENV)/base.done
	$(BIN)/pip install -q -r $<
	@touch $@
