# The faults that planted_faults.py plants. `old` must occur exactly once in `file`.

# Lower bounds
bound-of-exact-times-1.05:
  file: placement/solvers/exact/__init__.py
  old: '}, search.lower_bound,'
  new: '}, search.lower_bound * 1.05,'
  tests:
    - tests/placement/solvers/test_proofs.py::test_the_bound_of_exact_holds_when_it_is_cut_short
bound-of-open-subproblems-times-1.05:
  file: placement/solvers/exact/search.py
  old: '*(part.bound for part'
  new: '*(part.bound * 1.05 for part'
  tests:
    - tests/placement/solvers/test_proofs.py::test_the_bound_of_exact_holds_when_it_is_cut_short
bound-of-a-large-batch-raises:
  file: placement/solvers/auto/core_prices.py
  old: 'in range(_MOST_ROUTINGS):'
  new: 'in range(_MOST_ROUTINGS // 0):'
  tests:
    - tests/placement/solvers/test_proofs.py::test_the_bound_of_a_batch_holds_without_the_integer_program
bound-of-a-trunk-times-1.05:
  file: placement/solvers/fan_in/search.py
  old: 'easing).floors()'
  new: 'easing).floors() * 1.05'
  tests:
    - tests/placement/solvers/test_several_sources.py::test_the_search_without_the_integer_program_is_honest_and_nearly_always_best

# The papers' operators
wheel-inverted-for-bcha:
  file: placement/solvers/papers/fitness.py
  old: '10 - 9 * _scaled'
  new: '1 + 9 * _scaled'
  tests:
    - tests/placement/solvers/operators/test_bcha_and_gaha.py::test_onlookers_choose_their_sources_by_the_wheel
wheel-inverted-for-gaha:
  file: placement/solvers/papers/fitness.py
  old: '10 - 9 * _scaled'
  new: '1 + 9 * _scaled'
  tests:
    - tests/placement/solvers/operators/test_bcha_and_gaha.py::test_both_parents_come_from_the_wheel_as_in_line_22
fitness-swaps-its-weights:
  file: placement/solvers/papers/fitness.py
  old: 'alpha * cost + (1 - objective.alpha) * latency'
  new: 'alpha * latency + (1 - objective.alpha) * cost'
  tests:
    - tests/placement/solvers/operators/test_bcha_and_gaha.py
bcha-moves-towards-the-elite:
  file: placement/solvers/papers/bcha.py
  old: '+ r2 * (x - elite[axes])'
  new: '- r2 * (x - elite[axes])'
  tests:
    - tests/placement/solvers/operators/test_bcha_and_gaha.py
bcha-scouts-at-the-limit:
  file: placement/solvers/papers/bcha.py
  old: 'self.failures[tired] > limit'
  new: 'self.failures[tired] >= limit'
  tests:
    - tests/placement/solvers/operators/test_bcha_and_gaha.py
gaha-favours-the-worse-parent:
  file: placement/solvers/papers/gaha.py
  old: 'from_q = (values[p]'
  new: 'from_q = (values[q]'
  tests:
    - tests/placement/solvers/operators/test_bcha_and_gaha.py
knapsack-ga-keeps-the-worst:
  file: placement/solvers/papers/knapsack_ga.py
  old: 'np.argsort(-fitness,'
  new: 'np.argsort(fitness,'
  tests:
    - tests/placement/solvers/operators/test_knapsack_ga.py
knapsack-ga-crosses-at-one-point:
  file: placement/solvers/papers/knapsack_ga.py
  old: ' & (np.arange(genes) < points[:, 1:])'
  new: ''
  tests:
    - tests/placement/solvers/operators/test_knapsack_ga.py
pso-follows-the-worst-particle:
  file: placement/solvers/papers/pso.py
  old: 'own_least.argmin()'
  new: 'own_least.argmax()'
  tests:
    - tests/placement/solvers/operators/test_pso.py
kmsph-keeps-one-path-too-many:
  file: placement/solvers/papers/kmsph.py
  old: 'task.settings.k,'
  new: 'task.settings.k + 1,'
  tests:
    - tests/placement/solvers/test_papers.py::test_the_k_best_paths_are_those_of_the_listing
nsga3-ignores-the-priorities:
  file: placement/scheduling/solvers/nsga3.py
  old: 'priorities + offsets'
  new: '0 * priorities + offsets'
  tests:
    - tests/placement/scheduling/test_operators.py
next-fit-stays-on-its-machine:
  file: placement/scheduling/solvers/fits.py
  old: 'side="right"'
  new: 'side="left"'
  tests:
    - tests/placement/scheduling/test_operators.py

# Each of these is in a file with kernels, which are then compiled again
ffd-sorts-by-storage-first:
  file: placement/solvers/papers/ffd.py
  old: '-np.array(sizes)'
  new: '-np.array(sizes[::-1])'
  tests:
    - tests/placement/solvers/test_papers.py::test_ffd_is_first_fit_in_decreasing_order_of_capacity_and_not_of_what_is_left
osvnfp-ignores-its-own-best:
  file: placement/assignment/solvers/osvnfp.py
  old: '(own_best[function] - here)'
  new: '(leader[function] - here)'
  tests:
    - tests/placement/assignment/test_osvnfp.py
knapsack-forgets-the-bonus-of-a-pair:
  file: placement/solvers/auto/knapsacks.py
  old: 'x.pairs[index, node] if follows else 0.0'
  new: '0.0 if follows else 0.0'
  tests:
    - tests/placement/solvers/test_batches.py::test_the_bound_on_runs_of_functions_reaches_the_optimum
annealing-climbs-and-never-descends:
  file: placement/solvers/auto/moves.py
  old: 'uniform(a.rng)) - change -'
  new: 'uniform(a.rng)) + change -'
  tests:
    - tests/placement/solvers/test_batches.py::test_annealing_finds_the_optimum_from_a_poor_start
second-nearest-end-is-never-used:
  file: placement/solvers/kernels/paths.py
  old: 'node, 1 if stays else 0]'
  new: 'node, 0 if stays else 0]'
  tests:
    - tests/placement/solvers/test_batches.py::test_the_bound_on_runs_of_functions_reaches_the_optimum

# The evaluator and the checkers
evaluator-forgets-idle-power:
  file: placement/model/evaluator.py
  old: 'watts = server.idle_watts + ('
  new: 'watts = ('
  tests:
    - tests/placement/model/test_evaluator.py
evaluator-ignores-anti-affinity:
  file: placement/model/evaluator.py
  old: 'in chain.pairs(chain.apart):'
  new: 'in ():'
  tests:
    - tests/placement/model/test_evaluator.py
evaluator-ignores-storage:
  file: placement/model/evaluator.py
  old: 'occupancy.storage_gb.item(queue), server.storage_gb'
  new: '0.0, server.storage_gb'
  tests:
    - tests/placement/model/test_evaluator.py
evaluator-allows-a-closed-link:
  file: placement/model/evaluator.py
  old: '*_closure_violations(occupancy, chain, placement),'
  new: ''
  tests:
    - tests/placement/model/test_evaluator.py
evaluator-allows-a-late-chain:
  file: placement/model/evaluator.py
  old: 'slack_ms < -TOLERANCE'
  new: 'slack_ms < -0.01'
  tests:
    - tests/placement/model/test_evaluator.py
assignment-checker-allows-an-overload:
  file: placement/assignment/checker.py
  old: 'load > capacity * (1 + TOLERANCE)'
  new: 'load > capacity * 1.01'
  tests:
    - tests/placement/assignment/test_checker.py
assignment-checker-ignores-latency-bounds:
  file: placement/assignment/checker.py
  old: 'latency_ms > bound * (1 + TOLERANCE)'
  new: 'False'
  tests:
    - tests/placement/assignment/test_solvers.py::test_the_checker_names_each_fault
schedule-checker-compares-only-neighbours:
  file: placement/scheduling/checker.py
  old: 'latest = max(latest, run, key=lambda run: run.end_ms)'
  new: 'latest = run'
  tests:
    - tests/placement/scheduling/test_checker.py
schedule-checker-forgets-transmission:
  file: placement/scheduling/checker.py
  old: 'before.end_ms + delay_ms'
  new: 'before.end_ms'
  tests:
    - tests/placement/scheduling/test_checker.py

# The steering compiler
steering-skips-the-last-function:
  file: controller_app/steering/compiler.py
  old: 'walk.cross(walk.visit(arrivals, stop), leg)'
  new: 'walk.cross(arrivals if leg is onward[-1] else walk.visit(arrivals, stop), leg)'
  tests:
    - tests/controller_app/steering/test_properties.py
steering-has-no-guard-after-a-link:
  file: controller_app/steering/compiler.py
  old: 'arrival.narrowed(arrival.match | each).rule(entering)'
  new: 'arrival.rule(entering)'
  tests:
    - tests/controller_app/steering/test_sharing.py
steering-has-no-guard-at-the-first-switch:
  file: controller_app/steering/compiler.py
  old: 'yield arrival.rule([])'
  new: 'yield arrival.rule(entering)'
  tests:
    - tests/controller_app/steering/test_sharing.py
steering-parts-replies-to-the-wrong-source:
  file: controller_app/steering/compiler.py
  old: 'zip(ends.sources[1:], exits[1:], strict=True)'
  new: 'zip(ends.sources[1:], exits[:-1], strict=True)'
  tests:
    - tests/controller_app/steering/test_properties.py
steering-sends-replies-in-by-the-inside-port:
  file: controller_app/steering/compiler.py
  old: '[:: -1 if reply else 1]'
  new: ''
  tests:
    - tests/controller_app/steering/test_properties.py
steering-has-no-rule-to-drop-fragments:
  file: controller_app/steering/compiler.py
  old: 'in product(dropped, ports):'
  new: 'in ():'
  tests:
    - tests/controller_app/steering/test_steering.py
steering-ignores-priorities:
  file: controller_app/steering/compiler.py
  old: '_BAND * claim.priority'
  new: '0'
  tests:
    - tests/controller_app/steering/test_steering.py
steering-takes-tagged-packets-from-hosts:
  file: controller_app/steering/compiler.py
  old: '{"in_port": port, "vlan_vid": UNTAGGED}'
  new: '{"in_port": port}'
  tests:
    - tests/controller_app/steering/test_steering.py
