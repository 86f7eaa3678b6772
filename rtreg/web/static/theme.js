// Dark or light. Dark is the default, since control rooms are dim.

import { byId, put } from "./dom.js";

export function offerThemes(redraw) {
  const { dataset } = document.documentElement;
  const other = () => (dataset.theme === "light" ? "dark" : "light");

  function use(theme) {
    dataset.theme = theme;
    put(byId("theme"), theme === "light" ? "Dark" : "Light");
  }

  use(localStorage.getItem("theme") ?? "dark");
  byId("theme").addEventListener("click", () => {
    use(other());
    localStorage.setItem("theme", dataset.theme);
    redraw();
  });
}
