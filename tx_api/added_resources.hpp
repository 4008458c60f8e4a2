// Resources that a program adds to a running manager.
#pragma once

#include "tm/runtime/coordinator.hpp"
#include "tx_api/config/source.hpp"

namespace flextx::api {

// Each throws ConfigError for a wrong name or definition, and Error if the log or the resource's state
// forbids it.
void add_resource(tm::Coordinator& coordinator, const std::string& name, const Source& definition);
void remove_resource(tm::Coordinator& coordinator, const std::string& name);

}  // namespace flextx::api
