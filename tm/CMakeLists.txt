add_library(flextx_tm STATIC
  protocol/branch.cpp protocol/delivery.cpp protocol/identity.cpp protocol/survey.cpp protocol/voting.cpp
  log/directory.cpp log/directory_log.cpp log/format.cpp log/run_writer.cpp
  runtime/coordinator.cpp runtime/engine.cpp runtime/executor.cpp runtime/ledger.cpp runtime/link.cpp
  runtime/phase_two.cpp runtime/recoverer.cpp
  runtime/recovery.cpp runtime/resource.cpp runtime/transaction.cpp runtime/worker.cpp)
target_link_libraries(flextx_tm PUBLIC flextx_xa)
