#pragma once

#include <string>
#include <vector>

#include "tm/flex/drawing.hpp"

namespace flextx::tm::flex {

// Writes a graph in either notation. Ids must be letters and digits; labels may be any text.
class Canvas {
 public:
  enum class Shape { box, rounded, circle, plain };

  Canvas(Notation notation, const std::string& title);

  void node(const std::string& id, const std::vector<std::string>& label, Shape shape);
  void arrow(const std::string& from, const std::string& to, const std::string& label = "",
             bool dashed = false);
  void open_group(const std::string& id);
  void close_group();
  std::string finish() &&;

 private:
  std::string quote(const std::vector<std::string>& lines) const;
  void write(const std::string& line) { text_ += "  " + line + "\n"; }

  bool is_dot_;
  std::string text_;
};

}  // namespace flextx::tm::flex
