// The status page. It has no script, and loads nothing.
#pragma once

#include <string>

#include "cli/commands.hpp"

namespace flextx::cli::page {

// Takes out the plans' parameters, and the errors that may quote them.
void hide_parameters(Overview& overview);

std::string of_all(const std::string& manager, const Overview& overview);
// The overview must have an item with that id.
std::string of_one(const std::string& manager, const Overview& overview, const tm::TransactionId& id,
                   bool shows_parameters);
// For an id that names nothing.
std::string of_none(const std::string& manager);

}  // namespace flextx::cli::page
