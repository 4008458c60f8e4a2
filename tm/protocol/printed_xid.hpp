// flextx's XIDs as the databases print them, which is how an operator comes by one.
#pragma once

#include <optional>
#include <string_view>

#include "tm/protocol/identity.hpp"

namespace flextx::tm {

// Finds a gtrid in hexadecimal or in base64, whatever surrounds it. The result names no branch.
std::optional<BranchId> find_encoded_gtrid(std::string_view text);

// Whether the text is that XID's own bytes. No argument of a command can hold a zero byte, so those may be
// missing, blank or escaped, and such a text can be recognised but not decoded.
bool is_raw_form_of(const xa::Xid& xid, std::string_view text);

}  // namespace flextx::tm
