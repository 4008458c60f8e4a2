#pragma once

#include <string_view>

#include "tm/runtime/coordinator.hpp"

namespace flextx::api {

// Throws Error, naming the resources that there are, if none has that name. Likewise if `kind` is given and
// the resource has another switch.
tm::Resource& find_resource(tm::Coordinator& coordinator, std::string_view name,
                            const xa_switch_t* kind = nullptr);

}  // namespace flextx::api
