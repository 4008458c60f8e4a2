#pragma once

#include <flextx/flextx.hpp>

#include "tx_api/shared_transaction.hpp"

namespace flextx {

class FLEXTX_LOCAL Transaction::State {
 public:
  // For its innermost level.
  explicit State(std::shared_ptr<api::SharedTransaction> whole)
      : shared(std::move(whole)), level(shared->innermost()) {}

  void* native(std::string_view resource, const xa_switch_t& kind) const {
    return shared->built_in(*level, resource, &kind).native();
  }

  const std::shared_ptr<api::SharedTransaction> shared;
  const std::shared_ptr<api::Level> level;
};

}  // namespace flextx
