// The search engine takes a dash before a word to mean "without it", so a flag would find nothing.
// The theme reads the query from the field's value, which therefore leaves those dashes out.
const field = document.querySelector(".md-search__input");
const typed = Object.getOwnPropertyDescriptor(HTMLInputElement.prototype, "value");
Object.defineProperty(field, "value", {
  get: () => typed.get.call(field).replace(/(^|\s)-+/g, "$1"),
  set: (text) => typed.set.call(field, text),
});
