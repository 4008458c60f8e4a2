#include "tm/flex/canvas.hpp"

#include <array>

namespace flextx::tm::flex {

Canvas::Canvas(Notation notation, const std::string& title) : is_dot_(notation == Notation::dot) {
  text_ = is_dot_ ? "digraph " + quote({title}) + " {\n  rankdir=LR;\n" : "flowchart LR\n";
}

// Both notations read entities in a label, so whatever could be taken for syntax or markup becomes one.
std::string Canvas::quote(const std::vector<std::string>& lines) const {
  const std::string_view special = is_dot_ ? "\"\\&" : "\"&<>#`|%\\$";
  std::string quoted;
  for (const std::string& line : lines) {
    quoted += quoted.empty() ? "\"" : (is_dot_ ? "\\n" : "<br>");
    for (const char c : line) {
      if (special.find(c) == std::string_view::npos) {
        quoted += static_cast<unsigned char>(c) < ' ' ? ' ' : c;
      } else if (is_dot_) {
        quoted += c == '&' ? "&amp;" : std::string{'\\', c};
      } else {
        quoted += "#" + std::to_string(c) + ";";
      }
    }
  }
  return quoted + '"';
}

void Canvas::node(const std::string& id, const std::vector<std::string>& label, Shape shape) {
  struct Look {
    const char* dot;
    const char* open;
    const char* close;
  };
  constexpr std::array<Look, 4> looks{{{"shape=box", "[", "]"},
                                       {"shape=box, style=rounded", "(", ")"},
                                       {"shape=circle, width=0.35, fixedsize=true", "((", "))"},
                                       {"shape=plaintext", "{{", "}}"}}};
  const Look& look = looks.at(static_cast<std::size_t>(shape));
  write(is_dot_ ? id + " [" + look.dot + ", label=" + quote(label) + "];"
                : id + look.open + quote(label) + look.close);
}

void Canvas::arrow(const std::string& from, const std::string& to, const std::string& label, bool dashed) {
  if (is_dot_)
    return write(from + " -> " + to + " [label=" + quote({label}) + (dashed ? ", style=dashed];" : "];"));
  write(from + (dashed ? " -.->" : " -->") + (label.empty() ? " " : "|" + quote({label}) + "| ") + to);
}

void Canvas::open_group(const std::string& id) {
  write(is_dot_ ? "subgraph cluster_" + id + " {" : "subgraph " + id + " [\" \"]");
}

void Canvas::close_group() { write(is_dot_ ? "}" : "end"); }

std::string Canvas::finish() && { return std::move(text_) + (is_dot_ ? "}\n" : ""); }

}  // namespace flextx::tm::flex
