// What the C++ API throws, beside flextx::Error itself.
#pragma once

#include <flextx/value.hpp>

namespace flextx {

// The message gives the file, the line and the cure.
class FLEXTX_API ConfigError : public Error {
 public:
  using Error::Error;
};

// A statement failed, or its resource could not be reached. The transaction can only roll back.
class FLEXTX_API StatementError : public Error {
 public:
  using Error::Error;
};

// Nothing was committed, so the work can safely be tried again.
class FLEXTX_API RolledBack : public Error {
 public:
  using Error::Error;
};

// Some or all of the work may have been committed. Never try it again without looking.
class FLEXTX_API OutcomeUnknown : public Error {
 public:
  using Error::Error;
};

}  // namespace flextx
