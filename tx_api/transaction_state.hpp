#pragma once

#include <flextx/core.hpp>

#include "tx_api/shared_transaction.hpp"

namespace flextx {

class FLEXTX_LOCAL Transaction::State {
 public:
  // For its innermost level.
  explicit State(std::shared_ptr<api::SharedTransaction> whole)
      : shared(std::move(whole)), level(shared->innermost()) {}

  // Calls the work with the transaction and the level, and gives what that throws the transaction's id. It
  // works on copies, as a callback of the application's may destroy this object.
  template <class Work>
  auto apply(Work work) const {
    const State own = *this;
    return api::with_id(own.level->id, [&] { return work(*own.shared, *own.level); });
  }

  void* native(std::string_view resource, std::string_view kind) const {
    return apply([&](auto& whole, const auto& own) { return whole.built_in(own, resource, kind).native(); });
  }
  void adopt(std::string_view resource, std::string_view kind, void* handle) const {
    apply([&](auto& whole, const auto& own) { whole.adopt(own, resource, kind, handle); });
  }

  const std::shared_ptr<api::SharedTransaction> shared;
  const std::shared_ptr<api::Level> level;
};

}  // namespace flextx
