// Whether a daemon that runs may change to another configuration. Each function throws std::runtime_error,
// with the cause and the cure, if it may not.
#pragma once

#include "cli/commands.hpp"

namespace flextx::cli {

// What can be told without a database: the name, the certificates and the address for peers.
void require_usable(const tm::Settings& current, const tm::Settings& next);

// An engine for the next settings, which has not been started. It has the log of the one that runs, and can
// do all that that one can for what is unfinished.
std::unique_ptr<tm::Engine> open_successor(tm::Engine& running, const tm::Settings& current,
                                           const tm::Settings& next, const base::Diagnostics& report);

}  // namespace flextx::cli
