#pragma once

#include <string>
#include <vector>

#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/sqlite/redo.hpp"

namespace flextx::rm::sqlite {

// A prepared branch whose transaction has been lost, so that only its redo record is left. The work is done
// on a connection of its own, which has none of the application's settings.
class DetachedBranch {
 public:
  DetachedBranch(RedoFile& redo, std::string path, base::Duration lock_wait)
      : redo_(redo), path_(std::move(path)), lock_wait_(lock_wait) {}

  std::vector<xa::Xid> scan();
  void finish(const xa::Xid& xid, Ending ending);
  void forget(const xa::Xid& xid);
  // `written` has the serial and the origin of the marker that the branch wrote.
  xa::Fate fate(const xa::Xid& xid, const Marker& written);

 private:
  Redo record_of(const xa::Xid& xid);
  template <class Work>
  void under_lock(const xa::Xid& xid, Work work);
  void resolve(const Redo& record, Ending ending);

  RedoFile& redo_;
  std::string path_;
  base::Duration lock_wait_;
};

}  // namespace flextx::rm::sqlite
