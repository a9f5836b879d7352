// A pyramid of pictures: of the imagery, or of the trained map.

import { toast } from "./dom.js";
import { request, store } from "./store.js";
import { drawImage, meet, redraw, view, visible } from "./view.js";

const AT_ONCE = 2; // a browser has six connections, and saving a label must find one free
const KEPT = 400, MOST_SHOWN = 300, LARGEST = 2048, LAST_LEVEL = 11;

function tilesAt(level, seen) {
  const side = Math.min(256 << level, LARGEST), tiles = [];
  store.project.scenes.forEach(({ place }, scene) => {
    if (!meet(place, seen)) return;
    const [top, left, bottom, right] = place;
    const first = edge => Math.max(0, Math.floor((seen[edge] - place[edge]) / side));
    for (let row = first(0); top + row * side < Math.min(bottom, seen[2]); row++) {
      for (let column = first(1); left + column * side < Math.min(right, seen[3]); column++) {
        const y = top + row * side, x = left + column * side, query = { scene, level, row, column };
        tiles.push({ query, key: `${Object.values(query)}`, box: [y, x, Math.min(y + side, bottom), Math.min(x + side, right)] });
      }
    }
  });
  return tiles;
}

function wanted() {
  const level = Math.min(LAST_LEVEL, Math.max(0, Math.round(-Math.log2(view.scale * devicePixelRatio) - 0.25)));
  // Coarser levels cost the server as much, so they are only for saving memory here.
  const tiles = tilesAt(Math.min(level, 3), visible());
  return tiles.length > MOST_SHOWN ? tilesAt(level, visible()) : tiles;
}

export class Tiles {
  #kept = new Map();
  #loading = 0;

  constructor(path, style = {}) {
    Object.assign(this, { path, style });
  }

  // Without `fills`, tiles of other levels do not stand in: they would show through.
  draw(context, fills) {
    const tiles = wanted(), seen = visible(), missing = [], shown = [];
    for (const tile of tiles) {
      const found = this.#kept.get(tile.key);
      if (!found) missing.push(tile);
      else if (this.#kept.delete(tile.key)) shown.push(this.#kept.set(tile.key, found) && found);
    }
    if (fills && (missing.length || this.#loading)) {
      const others = [...this.#kept.values()].filter(tile => meet(tile.box, seen));
      shown.unshift(...others.sort((a, b) => b.query.level - a.query.level));
    }
    for (const tile of shown) if (tile.image) drawImage(context, tile.image, tile.box);

    const distance = ({ box }) => Math.hypot(box[0] + box[2] - 2 * view.y, box[1] + box[3] - 2 * view.x);
    missing.sort((a, b) => distance(a) - distance(b)).slice(0, AT_ONCE - this.#loading).forEach(tile => this.#load(tile));
    for (const key of this.#kept.keys()) if (this.#kept.size > tiles.length + KEPT) this.#kept.delete(key);
    this.isComplete = !missing.length && !this.#loading;
  }

  async #load(tile) {
    this.#kept.set(tile.key, tile);
    this.#loading++;
    try {
      tile.image = await createImageBitmap(await (await request(this.path, { ...tile.query, ...this.style })).blob());
    } catch (error) {
      if (error.mayPass) setTimeout(() => this.#kept.delete(tile.key), 2000);
      else toast(error.message);
    }
    this.#loading--;
    redraw();
  }
}
