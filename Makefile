PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test lint warm soak pins

demo: $(INSTALLED)
	$(BIN)/rtpmend demo $(ARGS)

# Three processes for two cores, since live tests spend much of their time waiting.
test: lint warm
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

soak: warm
	$(BIN)/python -m tools.soak $(ARGS)

# Where PYTHONDONTWRITEBYTECODE is set, as in many images, every process would otherwise compile the source anew.
warm: $(INSTALLED)
	$(BIN)/python -m compileall -q rtpmend receiver sender wire
	$(BIN)/rtpmend warm

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Pins what is installed now, for each Python that has wheels of it; run it after changing the dependencies.
pins:
	$(BIN)/pip install --quiet uv
	$(BIN)/python -m tools.pins

$(INSTALLED): pyproject.toml constraints.txt
	@echo "Setting up .venv. The first time, that downloads a few hundred MB."
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --prefer-binary --constraint constraints.txt --editable '.[dev]'
	touch $@
