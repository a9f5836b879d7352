"""A STAC API over the folder's items.json, with pages of two, and a signing service."""

import json
from pathlib import Path

from servers import Files, serve

CLASSES = ("core", "item-search", "collections")


class Api(Files):
    @property
    def root(self):
        return f"http://{self.headers['Host']}"

    def reply(self, content):
        status = self.refusal() or 200
        self.wfile.write(self.answer(status, json.dumps(content).encode()))

    def do_GET(self):
        about = {"stac_version": "1.0.0", "description": "", "links": []}
        if self.path.rstrip("/") == "/api":
            search = {"rel": "search", "href": f"{self.root}/api/search", "method": "POST"}
            links = [search | {"type": "application/geo+json"}]
            links.append({"rel": "data", "href": f"{self.root}/api/collections"})
            conforms = [f"https://api.stacspec.org/v1.0.0/{name}" for name in CLASSES]
            self.reply(
                about | {"type": "Catalog", "id": "api", "conformsTo": conforms, "links": links}
            )
        elif self.path == "/api/collections":
            extent = {"spatial": {"bbox": [[0, 0, 1, 1]]}, "temporal": {"interval": [[None, None]]}}
            about |= {"type": "Collection", "license": "other", "extent": extent}
            self.reply({"collections": [about | {"id": "sentinel-2-l2a"}], "links": []})
        elif self.path.startswith("/token/"):
            self.reply({"msft:expiry": "2999-01-01T00:00:00Z", "token": "sig=hunter2"})
        else:
            super().do_GET()

    def do_POST(self):
        asked = self.body()
        items = json.loads(Path(self.directory, "items.json").read_text())["features"]
        items = [item for item in items if item["collection"] in asked["collections"]]
        first = asked.get("token", 0)
        more = {"rel": "next", "href": f"{self.root}/api/search", "method": "POST"}
        links = [more | {"body": asked | {"token": first + 2}}] * (first + 2 < len(items))
        self.reply(
            {"type": "FeatureCollection", "features": items[first : first + 2], "links": links}
        )


if __name__ == "__main__":
    serve(Api)
