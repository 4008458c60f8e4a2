add_library(flextx_tm STATIC
  protocol/branch.cpp protocol/delivery.cpp protocol/identity.cpp protocol/survey.cpp protocol/voting.cpp
  deadlock/cycles.cpp deadlock/watch.cpp
  flex/analysis.cpp flex/canvas.cpp flex/constraints.cpp flex/drawing.cpp flex/expression.cpp
  flex/lock_risks.cpp flex/lowering.cpp flex/marking.cpp flex/outline.cpp flex/parser.cpp flex/program.cpp
  flex/scheduler.cpp flex/scope.cpp flex/steps.cpp flex/terms.cpp flex/undo_order.cpp flex/uses.cpp
  log/acts.cpp log/buffered_journal.cpp log/census.cpp log/directory.cpp log/directory_log.cpp
  log/directory_plans.cpp
  log/format.cpp log/frame_file.cpp log/frames.cpp log/journal_format.cpp log/log_database.cpp
  log/presence.cpp log/run_writer.cpp log/table_log.cpp log/table_plans.cpp log/table_writer.cpp
  logical/gate.cpp logical/replay.cpp logical/script.cpp
  plans/admission.cpp plans/attempt.cpp plans/changes.cpp plans/codec.cpp plans/errands.cpp
  plans/execution.cpp plans/holds.cpp plans/janitor.cpp plans/key.cpp plans/plans.cpp plans/report.cpp
  plans/orders.cpp plans/telling.cpp
  remote/dialogue.cpp remote/http.cpp remote/http_network.cpp remote/listener.cpp remote/message.cpp
  remote/peers.cpp remote/stream.cpp remote/subordinates.cpp remote/tree.cpp
  runtime/coordinator.cpp runtime/engine.cpp runtime/executor.cpp runtime/inquiry.cpp runtime/ledger.cpp
  runtime/link.cpp runtime/logical_branches.cpp runtime/metrics.cpp runtime/nest.cpp runtime/own_branch.cpp
  runtime/phase_two.cpp runtime/pool.cpp runtime/promise.cpp
  runtime/recoverer.cpp runtime/recovery.cpp runtime/resource.cpp runtime/succession.cpp
  runtime/thread.cpp runtime/transaction.cpp runtime/worker.cpp)
target_include_directories(flextx_tm PUBLIC include)
target_link_libraries(flextx_tm PUBLIC flextx_xa PRIVATE OpenSSL::SSL)
flextx_precompile(flextx_tm)
