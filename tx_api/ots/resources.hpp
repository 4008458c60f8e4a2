// An application's own resources, as parties of the protocol.
#pragma once

#include <flextx/ots.hpp>

#include "tm/runtime/party.hpp"

namespace flextx::api {

std::shared_ptr<tm::Party> to_party(std::shared_ptr<ots::Resource> resource);
tm::PartyFactories registered_factories();

}  // namespace flextx::api
