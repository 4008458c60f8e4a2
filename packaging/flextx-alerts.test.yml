# For promtool test rules; ./dev alerts runs it. A series has one value for each minute.
rule_files:
  - flextx-alerts.yml

tests:
  - name: A transaction that stays in doubt gives one alert, however many daemons see it
    interval: 1m
    input_series:
      - series: 'flextx_in_doubt_oldest_seconds{manager="shop", instance="a"}'
        values: 0+60x10
      - series: 'flextx_in_doubt_oldest_seconds{manager="shop", instance="b"}'
        values: 0+60x10
      - series: 'flextx_in_doubt_oldest_seconds{manager="busy", instance="a"}'
        values: 3+0x10
    alert_rule_test:
      - {alertname: FlextxInDoubt, eval_time: 2m, exp_alerts: []}
      - alertname: FlextxInDoubt
        eval_time: 3m
        exp_alerts:
          - exp_labels: {manager: shop, severity: critical}
            exp_annotations:
              summary: "shop has a transaction in doubt, which holds its locks"
              description: Run flextx list, and then flextx show ID to see who is waiting.

  - name: A heuristic outcome needs an operator, and a running plan does not
    interval: 1m
    input_series:
      - series: 'flextx_unfinished{manager="shop", kind="heuristic"}'
        values: 0 0 1+0x5
      - series: 'flextx_unfinished{manager="shop", kind="running_plan"}'
        values: 9+0x7
    alert_rule_test:
      - {alertname: FlextxNeedsOperator, eval_time: 2m, exp_alerts: []}
      - alertname: FlextxNeedsOperator
        eval_time: 3m
        exp_alerts:
          - exp_labels: {manager: shop, kind: heuristic, severity: critical}
            exp_annotations:
              summary: "shop has work of the kind heuristic"
              description: Run flextx list, and look that kind up in the runbook.

  - name: An outage gives an alert only if it lasts
    interval: 1m
    input_series:
      - series: 'flextx_healthy{manager="shop", instance="a"}'
        values: 1 0 1 0 0 0 0
      - series: 'flextx_healthy{manager="shop", instance="b"}'
        values: 1+0x6
    alert_rule_test:
      - {alertname: FlextxUnhealthy, eval_time: 4m, exp_alerts: []}
      - alertname: FlextxUnhealthy
        eval_time: 5m
        exp_alerts:
          - exp_labels: {manager: shop, severity: critical}
            exp_annotations:
              summary: "shop cannot use its log or one of its resources"
              description: The daemon's /healthz gives the reasons. Restarting the daemon does not help.

  - name: The loss of the last daemon gives an alert, and the loss of one of two does not
    interval: 1m
    input_series:
      - series: 'flextx_healthy{manager="shop", instance="a"}'
        values: 1 stale
      - series: 'flextx_healthy{manager="shop", instance="b"}'
        values: 1 1 1 1 1 stale
    alert_rule_test:
      - {alertname: FlextxNoDaemon, eval_time: 6m, exp_alerts: []}
      - alertname: FlextxNoDaemon
        eval_time: 7m
        exp_alerts:
          - exp_labels: {manager: shop, severity: critical}
            exp_annotations:
              summary: "No daemon of shop answers"
              description: Start flextx daemon. Until it answers, the other alerts about unfinished work cannot fire.

  - name: A plan may wait while its program restarts
    interval: 1m
    input_series:
      - series: 'flextx_unfinished{manager="shop", kind="waiting_plan"}'
        values: 1+0x12
    alert_rule_test:
      - {alertname: FlextxPlanWaiting, eval_time: 9m, exp_alerts: []}
      - alertname: FlextxPlanWaiting
        eval_time: 10m
        exp_alerts:
          - exp_labels: {manager: shop, severity: warning}
            exp_annotations:
              summary: "shop has a plan that no process runs"
              description: Start the program that has the plan's code. flextx list names the plan.

  - name: A refused configuration names its daemon
    interval: 1m
    input_series:
      - series: 'flextx_reload_failed{manager="shop", instance="a"}'
        values: 1+0x6
      - series: 'flextx_reload_failed{manager="shop", instance="b"}'
        values: 1 0+0x5
    alert_rule_test:
      - {alertname: FlextxReloadFailed, eval_time: 4m, exp_alerts: []}
      - alertname: FlextxReloadFailed
        eval_time: 5m
        exp_alerts:
          - exp_labels: {manager: shop, instance: a, severity: warning}
            exp_annotations:
              summary: "A daemon of shop has refused its new configuration"
              description: The event reload_failed in its log says why. Correct the file, and reload it again.

  - name: One unknown outcome gives an alert, and rollbacks do not
    interval: 1m
    input_series:
      - series: 'flextx_transactions_total{manager="shop", outcome="unknown"}'
        values: 0 0 0 1 1
      - series: 'flextx_transactions_total{manager="shop", outcome="rolled_back"}'
        values: 0+5x4
    alert_rule_test:
      - {alertname: FlextxUncertainOutcome, eval_time: 2m, exp_alerts: []}
      - alertname: FlextxUncertainOutcome
        eval_time: 3m
        exp_alerts:
          - exp_labels: {manager: shop, outcome: unknown, severity: warning}
            exp_annotations:
              summary: "A transaction of shop has ended with the outcome unknown"
              description: Run flextx list, and look for the error in the program's log.

  - name: A pool gives an alert when it times out, and not when its program restarts
    interval: 1m
    input_series:
      - series: 'flextx_pool_timeouts_total{manager="shop", resource="orders"}'
        values: 7 7 0 0 2
    alert_rule_test:
      - {alertname: FlextxPoolExhausted, eval_time: 3m, exp_alerts: []}
      - alertname: FlextxPoolExhausted
        eval_time: 4m
        exp_alerts:
          - exp_labels: {manager: shop, resource: orders, severity: warning}
            exp_annotations:
              summary: "Transactions of shop get no connection to orders"
              description: Look for transactions that stay open for long, or raise the pool's max.
