// How the core and the adapters find each other. An adapter may be in a library of its own, which uses what
// is exported here. That is private to one release.
#pragma once

#include <flextx/export.h>

#include "rm_adapters/adapters.hpp"

namespace flextx::api {

// The built-in adapter for a resource's URL, if there is one. Throws xa::Failure if it is not installed.
std::optional<xa::Driver> driver_for(const std::string& resource, std::string_view url);

// As the adapter's library is loaded. Both must last for ever.
FLEXTX_API bool register_adapter(const rm::Adapter& adapter, const xa_switch_t& entries) noexcept;
// Under another transaction manager the resource has no name.
FLEXTX_API void report_unnamed(const rm::Notice& notice);

// What is behind flextx_postgres(), flextx_use_postgres() and their like.
FLEXTX_API void* thread_handle(const char* resource, const rm::Adapter& kind) noexcept;
FLEXTX_API int use_handle(const char* resource, const rm::Adapter& kind, void* handle) noexcept;

}  // namespace flextx::api
