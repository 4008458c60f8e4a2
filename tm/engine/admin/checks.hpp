// What `flextx doctor` looks at, and what `flextx init` creates.
#pragma once

#include "tm/engine/admin/actions.hpp"

namespace flextx::tm::admin {

using Findings = std::vector<xa::Finding>;

// Whether the log can be written, kept and read. A log directory that does not exist is not created.
Findings inspect_log(const Settings& settings);
Findings inspect_resource(const ResourceSettings& settings, const xa::Limits& limits);
Findings inspect_peer(const Settings& settings, const remote::Peer& peer);
Findings inspect_listener(const Settings& settings);

// For a command that must not create the log. Throws BadInput if there is none.
void require_log(const Settings& settings);

// The statements that create flextx's tables there. Does no I/O.
std::vector<std::string> schema_of(const ResourceSettings& resource);
base::Refusal create_tables(Coordinator& coordinator, const std::string& resource,
                            const std::vector<std::string>& schema);

}  // namespace flextx::tm::admin
