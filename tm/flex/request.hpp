// An HTTP request as a plan has it, with names where values are to go.
#pragma once

#include <flextx/plan_types.hpp>
#include <string>
#include <vector>

namespace flextx::tm::flex {

// Why flextx will not send a header of that name for a plan or a configuration, or nothing.
std::string find_fault_in_header(const std::string& name);
// False if the text would end its header, or is otherwise not allowed in one.
bool fits_header(std::string_view text);

// The names of the values that it uses. Throws Error if the request is malformed.
std::vector<std::string> names_in(const HttpRequest& request);

// Throws Error for a value that cannot stand in its place. No value can reach beyond that place.
HttpRequest fill_in(const HttpRequest& request, const Parameters& values);

}  // namespace flextx::tm::flex
