# Every target sets itself up in .venv. ROUTE=installed, conda or wheel says where DOLFINx comes
# from, and PYTHON=... names an interpreter to build on. See docs/install.md.
RUN = bash .ci/environment

# Tests run three ranks even on two cores. MPICH then has to sleep where it would spin, and
# Open MPI has to be allowed to.
CROWDED = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=64 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
	PRTE_MCA_mapby=:oversubscribe
TEST = $(CROWDED) $(RUN) test
SLOW_ON_RANKS = slow or slow_in_parallel
PYTEST = python -m pytest -q -p no:cacheprovider

export OMP_NUM_THREADS = 1

.PHONY: demo demos paper test test-long test-matrix test-debian lint docs package benchmarks lock

demo:
	$(RUN) plot mpiexec -n 2 python demos/square_delta.py

demos:
	for name in square_delta corner ring sphere tracer allen_cahn zener cylinder pulse ageing levy cahn_hilliard \
		breakthrough spill initial_state leak potential reaction control infiltration impedance pumping battery; do \
		$(RUN) demos mpiexec -n 2 python demos/$$name.py || exit 1; done

paper:
	$(RUN) plot python demos/paper.py

# The next two targets run all but the exhaustive cases on one rank. Those in which ranks matter run
# on 2 ranks too, and the quick ones on 3. The marks are explained in pyproject.toml.
test:
	$(TEST) $(PYTEST) -n 2 --dist worksteal -m "not slow and not mpiexec"
	$(TEST) mpiexec -n 2 $(PYTEST) -m "parallel and not ($(SLOW_ON_RANKS))"

test-long:
	$(TEST) mpiexec -n 3 $(PYTEST) -m "parallel and not ($(SLOW_ON_RANKS))"
	$(TEST) $(PYTEST) -n 2 --dist worksteal -m "slow and not mpiexec and not exhaustive"
	$(TEST) $(PYTEST) -m "mpiexec and not exhaustive"
	$(TEST) mpiexec -n 2 $(PYTEST) -m "parallel and ($(SLOW_ON_RANKS)) and not exhaustive"

# Every case on 1, 2 and 3 ranks. It is no part of CI.
test-matrix:
	$(TEST) $(PYTEST)
	$(TEST) mpiexec -n 2 $(PYTEST)
	$(TEST) mpiexec -n 3 $(PYTEST)

# Needs root and debootstrap.
test-debian:
	bash .ci/debian make test test-long

lint:
	$(RUN) dev python -m ruff check .
	$(RUN) dev python -m ruff format --check .
	$(RUN) dev python -m mypy

docs:
	$(RUN) docs python -m sphinx -q -W -E -b html docs build/html

package:
	$(RUN) dev bash .ci/package

benchmarks:
	for name in poisson ranks textbook steps nonlinear sources curve splitting equations fisher \
		loops refine inverse gradients experiments storage spectrum solvers blocks changing_orders powers work_precision jobs defaults; do \
		$(RUN) dev python benchmarks/$$name.py || exit 1; done

# Needs uv.
lock:
	uv pip compile -q pyproject.toml --extra wheels --extra dev --python-version 3.12 \
		--no-header --no-annotate -o constraints.txt
