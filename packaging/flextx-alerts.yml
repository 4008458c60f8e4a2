# Alert rules for Prometheus. Name this file under rule_files, or copy it and change the limits.
# docs/monitoring.md describes the metrics, and docs/runbook.md says what to do.
#
# Every daemon of a manager reports on the same work, so the rules give one alert for each manager.
groups:
  - name: flextx-daemon
    rules:
      - alert: FlextxInDoubt
        expr: max by (manager) (flextx_in_doubt_oldest_seconds) > 60
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.manager }} has a transaction in doubt, which holds its locks"
          description: Run flextx list, and then flextx show ID to see who is waiting.

      - alert: FlextxNeedsOperator
        expr: max by (manager, kind) (flextx_unfinished{kind=~"heuristic|stuck_plan|unknown_resource"}) > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.manager }} has work of the kind {{ $labels.kind }}"
          description: Run flextx list, and look that kind up in the runbook.

      - alert: FlextxUnhealthy
        expr: min by (manager) (flextx_healthy) == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.manager }} cannot use its log or one of its resources"
          description: The daemon's /healthz gives the reasons. Restarting the daemon does not help.

      - alert: FlextxNoDaemon
        expr: count by (manager) (last_over_time(flextx_healthy[1d])) unless count by (manager) (flextx_healthy)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "No daemon of {{ $labels.manager }} answers"
          description: Start flextx daemon. Until it answers, the other alerts about unfinished work cannot fire.

      - alert: FlextxPlanWaiting
        expr: max by (manager) (flextx_unfinished{kind="waiting_plan"}) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.manager }} has a plan that no process runs"
          description: Start the program that has the plan's code. flextx list names the plan.

      - alert: FlextxReloadFailed
        expr: flextx_reload_failed == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A daemon of {{ $labels.manager }} has refused its new configuration"
          description: The event reload_failed in its log says why. Correct the file, and reload it again.

  # These need the metrics of your own programs, from flextx_metrics() or Manager::metrics().
  - name: flextx-programs
    rules:
      - alert: FlextxUncertainOutcome
        expr: sum by (manager, outcome) (increase(flextx_transactions_total{outcome=~"mixed|unknown"}[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "A transaction of {{ $labels.manager }} has ended with the outcome {{ $labels.outcome }}"
          description: Run flextx list, and look for the error in the program's log.

      - alert: FlextxPoolExhausted
        expr: sum by (manager, resource) (increase(flextx_pool_timeouts_total[5m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "Transactions of {{ $labels.manager }} get no connection to {{ $labels.resource }}"
          description: Look for transactions that stay open for long, or raise the pool's max.
